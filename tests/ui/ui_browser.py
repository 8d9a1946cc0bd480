"""The page as a person sees it: controls are found by their labels."""

from selenium import webdriver
from selenium.common.exceptions import StaleElementReferenceException
from selenium.webdriver.common.by import By
from selenium.webdriver.support.wait import WebDriverWait

# Only the open dialog counts while there is one, as for a person.
_FIND = """
const [selector, label] = arguments;
const name = (node) => node.ariaLabel ?? (node.labels?.[0] ?? node).innerText.trim();
const scope = document.querySelector("dialog") ?? document;
const group = (node) => node.closest("fieldset")?.querySelector("legend")?.firstChild.data;
const labelled = (node) => node.labels?.[0]?.querySelector("span")?.firstChild.data;
return [...scope.querySelectorAll(selector)].find((node) => node.checkVisibility() && !node.disabled &&
  [name(node), labelled(node), `${group(node)}: ${labelled(node)}`, name(node).split(":")[0]].includes(label));
"""


class Page:
    def __init__(self, driver):
        self.driver = driver

    def open(self, server):
        self.driver.get(server.address)
        self.wait(lambda: self.text("main h2"), "a view")

    def wait(self, condition, what):
        waiting = WebDriverWait(self.driver, 30, 0.03, [StaleElementReferenceException])
        return waiting.until(lambda _: condition(), f"waiting for {what} in: {' '.join(self.text('body').split())}")

    def all(self, selector):
        return self.driver.find_elements(By.CSS_SELECTOR, selector)

    def text(self, selector):
        script = "return [...document.querySelectorAll(arguments[0])].map((node) => node.innerText).join('\\n')"
        return self.driver.execute_script(script, selector)

    def shows(self, text, selector="body"):
        self.wait(lambda: text in self.text(selector), f"{text!r} in {selector}")

    def control(self, label, selector="a, button, input, select"):
        """A checkbox in a group can be named "Group: label"."""
        return self.wait(lambda: self.driver.execute_script(_FIND, selector, label), f"the control {label!r}")

    def click(self, *labels):
        for label in labels:
            self.wait(lambda label=label: self.control(label).click() or True, f"a click on {label!r}")

    def view(self, title):
        self.click(title)
        self.shows(title, "main h2")

    def type(self, label, text):
        field = self.control(label, "input")
        field.clear()
        field.send_keys(text)

    def submit(self, label):
        """Press a dialog's button, and wait until the dialog has gone."""
        self.click(label)
        self.dialog_closes()

    def dialog_closes(self):
        self.wait(lambda: not self.all("dialog"), "the dialog to close")

    def press(self, *keys):
        webdriver.ActionChains(self.driver, duration=0).send_keys(*keys).perform()

    def focused(self):
        script = "const node = document.activeElement; return node.ariaLabel ?? (node.labels?.[0] ?? node).innerText"
        return self.driver.execute_script(script).strip()

    def tab_to(self, label):
        for _ in range(60):
            if self.focused().startswith(label):
                return
            self.press(webdriver.Keys.TAB)
        raise AssertionError(f"Tab never reaches {label!r}")

    def errors(self):
        """Script errors and breaches of the content security policy. A refused request is neither."""
        return [entry for entry in self.driver.get_log("browser") if entry["source"] not in ("network", "intervention")]
