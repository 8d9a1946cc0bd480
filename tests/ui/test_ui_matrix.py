"""The matrix tells the truth about where rights come from, and writes them back as a person would."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from ui_server import OFFICE

from osrsandbox.aci.editing.edit import preview
from osrsandbox.aci.reading.loader import load
from osrsandbox.model.rights import ALL_RIGHTS, TYPED_LISTS, parse_rights, right_names, with_implied
from osrsandbox.ui import matrix


@pytest.fixture(scope="module")
def office(tmp_path_factory):
    path = tmp_path_factory.mktemp("matrix") / "office.toml"
    path.write_text('version = 1\nextends = ["git-ssh"]\n' + OFFICE.replace("LEDGER", "/srv/ledger"))
    return load(str(path))


def cells(policy, kind):
    table = matrix.matrix(policy, kind)
    return {
        (row["role"], column): [list(words) for words in cell]
        for row in table["rows"]
        for column, cell in zip(table["columns"], row["cells"], strict=True)
    }


def test_own_wildcard_and_inherited_rights_are_told_apart(office):
    files = cells(office, "files")
    assert files["senior", "ledger"] == [["w"], [], ["r"]]
    assert files["workspace", "ledger"] == [[], ["SEARCH"], []]
    assert files["approver", "tmp"] == [[], [], ["rwx"]]
    assert files["general", "ledger"] == [[], [], []]
    privileges = cells(office, "privileges")
    assert privileges["approver", "app"] == [["payment.approve"], [], []]
    assert privileges["sysadmin", "sysadm"] == [["all"], [], []]
    notes = dict(matrix.cell(office, "senior", "files", "ledger")["notes"])
    assert notes["READ_OPEN"] == "inherited from clerk"
    assert notes["READ_WRITE_OPEN"] == "follows from the other opens"


@pytest.mark.parametrize("kind", TYPED_LISTS)
def test_a_cells_words_add_up_to_what_is_enforced(office, kind):
    for (role, column), parts in cells(office, kind).items():
        shown = with_implied(parse_rights(kind, sum(parts, []))) & ALL_RIGHTS[kind]
        assert shown == office.graph.rights([role]).on(kind, column), (role, column)


@pytest.mark.parametrize("kind", ["files", "ipc", "env"])
def test_an_opened_cell_shows_the_rights_of_its_label(tmp_path, kind):
    path = tmp_path / "mine.toml"
    path.write_text(
        'version = 1\nextends = ["untrusted"]\nroles.keys.files.secret = "r"\n'
        '[tools.mine]\ncommands = ["mine"]\nwrites = ["~/.mine"]\nnet = ["localhost:81"]\nenv = ["MINE_KEY"]\n'
    )
    policy = load(str(path))
    for (role, column), parts in cells(policy, kind).items():
        if role in ("keys", "tool:mine", "tool:npm", "downloader", "workspace"):
            opened = matrix.cell(policy, role, kind, column)
            marked = parse_rights(kind, [*opened["own"], *opened["given"], *dict(opened["notes"])]) & ALL_RIGHTS[kind]
            assert marked == with_implied(parse_rights(kind, sum(parts, []))) & ALL_RIGHTS[kind], (role, column)
            assert not opened["own"] or (role, column) == ("keys", "secret")  # no other is written, to be unticked


def test_the_brief_matrix_leaves_out_only_what_a_filter_finds():
    policy = load("untrusted")
    brief, whole = matrix.matrix(policy, "files", brief="1"), matrix.matrix(policy, "files")
    assert not whole["cut"] and {"home", "secret", "default"} <= set(brief["columns"]) < set(whole["columns"])
    assert "web" not in brief["columns"] and "web" in matrix.matrix(policy, "ipc", brief="1")["columns"]
    found = matrix.matrix(policy, "files", "claude", "claude", brief="1")
    assert "tool:claude" in found["columns"] and found["rows"][0]["role"] == "tool:claude"


def test_rights_are_written_as_letters_and_without_what_is_given(office):
    def written(role, column, letters):
        rights = right_names("files", parse_rights("files", letters))
        given = matrix.cell(office, role, "files", column)["given"]
        return matrix.set_cell(office, role, "files", column, [name for name in rights if name not in given])["value"]

    assert written("clerk", "ledger", "rx") == ["rx"]
    assert written("workspace", "default", "rwx") == ["w"]
    assert written("workspace", "tmp", "r") is None


@settings(max_examples=40)
@given(
    st.sampled_from([("clerk", "ledger"), ("workspace", "default"), ("workspace", "audit"), ("clerk", "*")]),
    st.sets(st.sampled_from(right_names("files", ALL_RIGHTS["files"]))),
)
def test_the_ticked_rights_are_exactly_those_saved(office, place, ticked):
    role, column = place
    given = matrix.cell(office, role, "files", column)["given"]
    changed = preview(office.name, [matrix.set_cell(office, role, "files", column, sorted(ticked))]).policy
    saved = changed.graph.roles[role].files.get(column, 0)
    assert with_implied(saved) == with_implied(parse_rights("files", [*ticked, *given]))


def test_a_large_matrix_is_cut_and_the_filters_reach_the_rest(tmp_path):
    path = tmp_path / "large.toml"
    path.write_text("version = 1\n" + "".join(f"[roles.r{n}]\n[types.t{n}]\n" for n in range(300)))
    policy = load(str(path))
    assert matrix.matrix(policy, "files")["cut"]
    found = matrix.matrix(policy, "files", "R299", "t299")
    assert (found["columns"], [row["role"] for row in found["rows"]], found["cut"]) == (["t299"], ["r299"], False)
