"""Turns the credentials of a run into types, rights and rules, and into the broker's orders."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from typing import Any

from osrsandbox.aci.context import NET_TYPE, RO_TYPE, SEND_TYPE, TOOL_TYPE, Context, Flags, Setup, certificates_folder
from osrsandbox.aci.matching.patterns import as_bytes, as_text, escape, names_of
from osrsandbox.aci.matching.rules import PathRule, Rule
from osrsandbox.aci.matching.variables import fits
from osrsandbox.aci.policy import Policy
from osrsandbox.aci.sources.source import TOOL_PREFIX, Source
from osrsandbox.aci.tools.bindings.placeholders import KEPT, Placeholders
from osrsandbox.aci.tools.bindings.places import Place
from osrsandbox.aci.tools.bindings.publishing import is_one_of
from osrsandbox.aci.tools.bindings.sent import lent_by, sent_to
from osrsandbox.aci.tools.bindings.settings import Settings
from osrsandbox.aci.tools.bindings.survey import PLAIN, Rewritten, Secret, Survey
from osrsandbox.aci.tools.entries import Tools
from osrsandbox.aci.tools.roles import Extras
from osrsandbox.errors import OsrError
from osrsandbox.model.bindings import USUAL_HEADERS, Binding, Brokering
from osrsandbox.model.credentials import BROKERED, HELD, WITHHELD, Credential, Credentials, Wish

UNBOUND = TOOL_PREFIX + "*:unbound"  # of a tool's variable that nothing binds. No role has a right on it


class Bindings:
    """Make it before the tools' roles, which take its `extras`. Raises OsrError for a bad flag.

    With no command, as for `osr doctor`, each tool is taken by itself.
    """

    def __init__(self, sources: Sequence[Source], tools: Tools, context: Context, flags: Flags) -> None:
        self._sources, self._tools, self._context, self._flags = sources, tools, context, flags
        self.extras = Extras([], [], set(), set())
        self.rules: list[Rule] = []
        self._bindings: list[tuple[Binding, bytes]] = []  # each with the real path of the file that holds it
        self._found: list[Credential] = []
        self._wishes: list[Wish] = []
        self._variables: dict[bytes, bytes] = {}
        self._files: dict[bytes, Rewritten] = {}
        self._lent_files: set[bytes] = set()
        self._surveys: list[Survey] = []

        brokered = [tool for tool in tools.names if tools.choice(tool, "broker") not in ("", "off")]
        groups = [[tool for tool in brokered if tools.is_command(tool)]] if context.command else [[n] for n in brokered]
        own = [self._survey(names) for names in groups if names]
        self._send(own)
        for survey in own:
            self._give_to_tools(survey)
        if lent := [*dict.fromkeys(tool for word in flags.tool for tool in lent_by(word, tools))]:
            self._lend(self._survey(lent))
        for survey in self._surveys:
            self._withhold(survey)
        self._folder = certificates_folder(context) if self._bindings and context.command else b""
        if self._folder:
            self.rules.append(Rule(escape(self._folder), RO_TYPE))

    def closing_rules(self) -> Iterator[PathRule]:
        for real, rewritten in self._files.items():
            path = rewritten.file.path
            source = self._source_of(path.tool)
            rule = Rule(escape(real), KEPT, source, key=("tools", path.tool, "broker"))
            yield PathRule(rule, names_of(real), additive=True, found=True)

    def added_to(self, policy: Policy) -> Policy:
        """A file that a flag or the user's own rule opens or hides gives no binding."""
        given = {real: each.file.name for real, each in self._files.items() if KEPT not in policy.paths.types_of(real)}
        bindings = tuple(dict.fromkeys(binding for binding, file in self._bindings if file not in given))
        found = [each for each in self._found if each.is_variable or each.name not in given.values()]
        settings = [survey.settings for survey in self._surveys]
        brokering = Brokering(
            bindings,
            tuple(dict.fromkeys(proxy for each in settings for proxy in each.proxies)),
            tuple(dict.fromkeys(path for each in settings for path in each.authorities)),
            self._folder,
            any(each.has_cafile for each in settings),
        )
        setup = self._with_placeholders(policy.setup or Setup({}, [], {}, {}))
        view = Placeholders(self._files, frozenset(self._lent_files), policy.traits.credentials | policy.traits.private)
        return policy._replace(
            setup=setup if setup.variables else policy.setup,
            views=(view, *policy.views) if self._files else policy.views,
            brokering=brokering,
            credentials=Credentials((*dict.fromkeys(found),), (*self._wishes,), frozenset(self.extras.confined)),
        )

    def _survey(self, names: Sequence[str]) -> Survey:
        def is_given(variable: str) -> bool:
            flags, own = self._flags, [source for source in self._sources if not source.shipped]
            words = [*flags.env, *flags.deny_env]
            for source, tool, entry in self._tools.entries:
                if tool in names and source in own and not self._tools.asks(source, tool):
                    words += [*entry.get("env", ()), *entry.get("hosts_from", ())]
            named = (entry.get("env", ()) for source in own for entry in source.data.get("types", {}).values())
            is_named = any(variable in each for each in named)
            return is_named or any(_fits(word, variable) for word in words)

        survey = Survey(Settings(self._tools, names, self._context, self._flags), is_given).take()
        self._surveys.append(survey)
        return survey

    def _send(self, own: Sequence[Survey]) -> None:
        if not self._flags.send:
            return
        shared, sent = self._survey([]), set()
        for word in self._flags.send:
            environment = shared.settings.environment
            variable = word.partition("=")[0]
            is_flagged = any(_fits(each, variable) for each in (*self._flags.env, *self._flags.deny_env))
            name, place = sent_to(word, environment, is_flagged)
            owners = ((survey, survey.owner_of(name)) for survey in own if self._context.command)
            survey, tool = next(((survey, tool) for survey, tool in owners if tool), (shared, self._plain_owner(name)))
            if cause := survey.settings.obstacle:
                raise OsrError(f"--send cannot work here: {cause}")
            survey.bind_variable(tool, name, [place], survey.spellings.get(name, PLAIN), is_sent=True)
            if tool:
                self.extras.hosts.append((self._source_of(tool), tool, place.address))
            else:
                self.rules.append(Rule(place.address, NET_TYPE, attribute="net"))
            sent.add(name)
        for tool in {secret.tool for secret in shared.secrets if secret.tool}:
            self._grant(tool, ["rw"])
        for secret in shared.secrets:
            self._bind(secret, _type_of(secret.tool) if secret.tool else SEND_TYPE)
        for name, (tool, shown) in shared.variables.items():
            if name in sent or any(not secret.tool for secret in shared.secrets):
                self._show(name, shown, tool, SEND_TYPE)

    def _plain_owner(self, name: str) -> str:
        """The command's tool that lists this variable, and has not asked for the broker."""
        tools = self._tools
        listing = (tool for _, tool, entry in tools.entries if any(_fits(each, name) for each in entry.get("env", ())))
        return next(filter(tools.is_command, listing), "")

    def _give_to_tools(self, survey: Survey) -> None:
        settings, tools, context = survey.settings, self._tools, self._context
        self._wishes += survey.wishes
        held = [*survey.held]
        if settings.obstacle:
            usable = (each for each in survey.secrets if each.places and not (each.file and each.file.in_project))
            held += [
                Credential(each.tool, each.name, HELD, why=settings.obstacle, is_variable=not each.file)
                for each in usable
            ]
            if settings.has_own_certificate and not held:
                held.append(Credential(settings.names[0], "a certificate", HELD, why=settings.obstacle))
        else:
            arguments = (context.command, context.arguments)
            rights = ["r"]
            for tool in settings.names:
                if not tools.is_installer(tool) or is_one_of(tools.words(tool, "managing"), *arguments):
                    rights.append("w")
                elif is_one_of(tools.words(tool, "publishing"), *arguments):
                    rights.append("APPEND_OPEN")
            for tool in settings.names:
                self._grant(tool, rights)
            for secret in survey.secrets:
                self._bind(secret, _type_of(secret.tool))
            for name, (tool, shown) in survey.variables.items():
                self._show(name, shown, tool, "")
            self._close(survey)
        self._found += held
        self.extras.variables.extend((self._source_of(tool), tool, name) for name, tool in survey.in_urls.items())
        is_confined = bool(held) and all(map(tools.is_installer, settings.names))
        if is_confined:
            self.extras.confined.update(settings.names)
            self.extras.proxies.update(Place("http", proxy.host, proxy.port).address for proxy in settings.proxies)
            for tool in settings.names:
                hosts = [*self._registries(settings, tool), *survey.addresses()]
                self.extras.hosts.extend((self._source_of(tool), tool, host) for host in hosts)
        if is_confined or (any(proxy.login for proxy in settings.proxies) and not settings.obstacle):
            self._grant(settings.names[0], ["r"])
            self._lead_to_proxies(settings, _type_of(settings.names[0]))

    def _lend(self, survey: Survey) -> None:
        """A login for any other host than a registry, as ~/.netrc may hold, is not lent."""
        settings = survey.settings
        if settings.obstacle:
            raise OsrError(f"--tool cannot work here: {settings.obstacle}")
        hosts = {host for tool in settings.names for host in self._registries(settings, tool)}
        hosts |= {*survey.addresses(with_netrc=False)}
        if not hosts:
            raise OsrError(f"--tool {settings.names[0]}: your settings name no registry, and the tool told of none")
        self.rules += [Rule(host, NET_TYPE, attribute="net") for host in sorted(hosts)]
        for secret in survey.secrets:
            if places := [place for place in secret.places if place.address in hosts]:
                self._bind(secret._replace(places=places), TOOL_TYPE)
        survey.withheld |= survey.in_urls
        survey.variables = {name: each for name, each in survey.variables.items() if name not in survey.in_urls}
        for name, (_, shown) in survey.variables.items():
            self._show(name, shown, "", TOOL_TYPE)
        self._close(survey)
        self._lent_files.update(each.file.real for each in survey.files)
        self._found += [each._replace(state=WITHHELD, why=f"{each.why}, so it is not lent") for each in survey.held]
        self._wishes += survey.wishes
        self._lead_to_proxies(settings, TOOL_TYPE)
        for source, tool, entry in self._tools.entries:
            if tool in settings.names and "loan_env" in entry:
                source.data["set_env"] = source.data.get("set_env", {}) | entry["loan_env"]

    def _registries(self, settings: Settings, tool: str) -> Iterator[str]:
        """The user's, and the tool's default unless the user has put another in its place."""
        yield from (place.address for place in settings.registries)
        for place in settings.places(tool, self._tools.words(tool, "registry")):
            yield place.address
            if place.whole_host not in settings.registries and not place.host[-1].isdigit() and ":" not in place.host:
                yield f"*.{place.address}"  # where a default registry keeps its index and its files

    def _withhold(self, survey: Survey) -> None:
        bound = {name for each in self._surveys for name in each.variables} | {n for *_, n in self.extras.variables}
        for name, tool in survey.withheld.items():
            if name not in bound:
                source = self._source_of(tool)
                source.data.setdefault("types", {}).setdefault(UNBOUND, {"description": "A token that nothing binds"})
                self.rules.append(Rule(_pattern(name), UNBOUND, source, "env", ("tools", tool, "broker")))
                if name not in survey.in_urls:  # which the loan has told of
                    why = "none of your settings binds it to a host"
                    self._found.append(Credential(tool, name, WITHHELD, why=why, is_variable=True))

    def _with_placeholders(self, setup: Setup) -> Setup:
        """Also for each copy of a brokered value under another name."""
        variables = setup.variables | self._variables
        for survey in self._surveys:
            for name, value in ({} if survey.settings.obstacle else {**self._context.environment, **variables}).items():
                if (shown := survey.without_copies(value)) != value and not survey.is_given(as_text(name)):
                    variables[name] = shown
        return setup._replace(variables=variables)

    def _bind(self, secret: Secret, type_name: str) -> None:
        tool, name, is_variable = secret.tool, secret.name, not secret.file
        if not secret.places:
            self._found.append(Credential(tool, name, WITHHELD, why="no host is known for it", is_variable=is_variable))
            return
        headers = (*map(str.lower, self._tools.words(tool, "headers")), *(USUAL_HEADERS if secret.is_sent else ()))
        posts = tuple(self._tools.words(tool, "read_posts"))
        for scheme, host, port, prefix in secret.places:
            binding = Binding(name, type_name, scheme, host, port, secret.placeholder, secret.value, prefix)
            binding = binding._replace(headers=headers, read_posts=posts, as_user=secret.as_user)
            self._bindings.append((binding, secret.file.real if secret.file else b""))
        urls = tuple(place.url for place in secret.places)
        self._found.append(Credential(tool, name, BROKERED, urls, type_name, is_variable=is_variable))

    def _lead_to_proxies(self, settings: Settings, type_name: str) -> None:
        """Only a subject with some binding gets to the broker, which holds a proxy to the subject's hosts."""
        for proxy in settings.proxies[:1]:
            self._bindings.append((Binding("the proxy", type_name, "http", proxy.host, proxy.port, b"", b""), b""))

    def _show(self, name: str, shown: str, tool: str, flag: str) -> None:
        self._variables[as_bytes(name)] = as_bytes(shown)
        if tool:
            self.extras.variables.append((self._source_of(tool), tool, _pattern(name)))
        else:
            self.rules.append(Rule(_pattern(name), flag, attribute="env"))

    def _close(self, survey: Survey) -> None:
        for rewritten in survey.files:
            self._files.setdefault(rewritten.file.real, rewritten)
            types = self._source_of(rewritten.file.path.tool).data.setdefault("types", {})
            types.setdefault(KEPT, {"description": "Holds credentials that the broker keeps"})

    def _grant(self, tool: str, rights: list[str]) -> None:
        data: dict[str, Any] = self._source_of(tool).data
        data.setdefault("types", {})[_type_of(tool)] = {"description": f"The brokered credentials of {tool}"}
        held = data.setdefault("roles", {}).setdefault(TOOL_PREFIX + tool, {}).setdefault("ipc", {})
        held[_type_of(tool)] = [*held.get(_type_of(tool), ()), *rights]

    def _source_of(self, tool: str) -> Source:
        """The first file that asks for the broker, so that the user's own rules beat what is added to it."""
        sources = [(source, entry) for source, name, entry in self._tools.entries if name == tool]
        return next((source for source, entry in sources if "broker" in entry), sources[-1][0])


def _type_of(tool: str) -> str:
    return f"{TOOL_PREFIX}{tool}:bound"


def _fits(pattern: str, name: str) -> bool:
    return fits(pattern.upper(), name.upper()) if "*" in pattern else pattern == name


def _pattern(name: str) -> str:
    """npm's variables can hold a URL, which no rule can spell."""
    return re.sub(r"[\s?\[\]{}/,$]", "*", name)
