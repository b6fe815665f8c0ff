from .bargaining.result import Bargain as Bargain
from .bargaining.solvers import ccr as ccr
from .bargaining.solvers import ccrcache as ccrcache
from .errors import InputError as InputError
from .folders.deal import make_deal as make_deal
from .folders.deal import read_deal as read_deal
from .folders.policy import sample as sample
from .scenarios.deal import deal_scenario as deal_scenario
