"""The lessons of `osr demo`: each file in lessons/ is a story, the files it needs, and the outcomes it teaches."""
