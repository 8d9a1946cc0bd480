"""The public Python interface: these names, which `osrsandbox` passes on. Nothing else is promised to stay."""

from osrsandbox.api.changes import Change as Change
from osrsandbox.api.management import activate_roles as activate_roles
from osrsandbox.api.management import add_role as add_role
from osrsandbox.api.management import audit_request as audit_request
from osrsandbox.api.management import check_app_right as check_app_right
from osrsandbox.api.management import create_as as create_as
from osrsandbox.api.management import deactivate_roles as deactivate_roles
from osrsandbox.api.management import delete_role as delete_role
from osrsandbox.api.management import get_attr as get_attr
from osrsandbox.api.management import get_role as get_role
from osrsandbox.api.management import set_attr as set_attr
from osrsandbox.api.management import set_role as set_role
from osrsandbox.api.management import switch as switch
from osrsandbox.api.management import whoami as whoami
from osrsandbox.api.policy import LoadedPolicy as LoadedPolicy
from osrsandbox.api.policy import Verdict as Verdict
from osrsandbox.api.policy import load_policy as load_policy
from osrsandbox.api.running import CompletedRun as CompletedRun
from osrsandbox.api.running import Denial as Denial
from osrsandbox.api.running import run as run
from osrsandbox.errors import AccessDenied as AccessDenied
from osrsandbox.errors import NotInSandbox as NotInSandbox
from osrsandbox.errors import OsrError as OsrError
from osrsandbox.errors import PolicyError as PolicyError
from osrsandbox.errors import RefusedChange as RefusedChange
