"""The mediator's side of a negotiation, with no network, file or clock.

The rules:

- A round is a generator. It yields requests by party, is sent the replies, and returns the next
  state. The same state and replies give the same next state, so a stored state resumes exactly.
- A round of ADMM takes two round trips, to the CP and to the CDNs. The proofs go with the steps.
- Every reply is checked before use. A CDN is sent only its own slice and its own discount.
- The candidate is always a proposal of the CP's, since only those meet its private floors.
- A deal needs every party's word that it gains. Its gap is the sum of their regrets.
- A CDN with reactive caches takes its gain's tangent at each proposal that it assesses. That is
  exact at the proposal, so its word is true, but the gap covers only the tangent.
- A survey takes place only if every party has offered to take part.
- A nonlinear CDN has the last word on the final policy, as its model may be out of range there.
- No deal needs a proof: a party that cannot gain at all, or prices that separate the parties.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np

from cachepact.arrays import Floats
from cachepact.errors import InputError, Refusal
from cachepact.limits import MAX_ROUNDS
from cachepact.protocol import admm, penalties, verdicts
from cachepact.protocol.agenda import Agenda, Slice
from cachepact.protocol.exchange import Exchange, ask, sum_of
from cachepact.protocol.feasibility import check_feasibility
from cachepact.protocol.messages import (
    Assess,
    Compare,
    Proposal,
    Request,
    Review,
    ScalarReply,
    Setting,
    Step,
)
from cachepact.protocol.modes import Mode
from cachepact.protocol.precedent import Precedent
from cachepact.protocol.result import LINEARISATION, CurvePoint, Status, relative_curve
from cachepact.protocol.sparse import Sparse, total
from cachepact.protocol.state import FeasibilityCheck, Finding, Outcome, Run, State, Task, Trial
from cachepact.protocol.strategies import strategy
from cachepact.protocol.survey import survey
from cachepact.protocol.terms import CP, Terms, power_of, reported_discount
from cachepact.protocol.verdicts import Verdict

_FIRST_PROOF_ROUND = 4
"""Most deals suit everybody by then, and need no attempt to prove that there is none."""
_WORKING_ROUNDS, _WORKING_ROUNDS_WITHOUT_DEAL = 30, 8
_SHORT_ROW = 200
"""With no more pairs for each user, a proposal that spreads over them all is still cheap."""
_OPENING_ROUNDS = 3
_ROUNDING = 0.04
"""Targets are rounded to save bytes. That may add this part of the least gap so far to the next."""


@dataclass(frozen=True)
class Options:
    """When to stop, and which iteration to run.

    Attributes:
        gap: Stop once the log Nash product is proven this near the best.
        penalty: A fixed q selects the thesis's plain iteration. By default q adapts.
    """

    mode: Mode = "dcr"
    gap: float = 1e-4
    max_rounds: int = 1000
    penalty: float | None = None

    def __post_init__(self) -> None:
        if not (isinstance(self.gap, Real) and 0 < self.gap < math.inf):
            raise InputError(f"the gap must be a positive number, not {self.gap!r}")
        if not (isinstance(self.max_rounds, Real) and self.max_rounds in range(1, MAX_ROUNDS + 1)):
            raise InputError(f"the limit on rounds must be a whole number from 1 to {MAX_ROUNDS}")
        penalty = 1.0 if self.penalty is None else self.penalty
        if not (isinstance(penalty, Real) and 1e-30 <= penalty <= 1e30):
            raise InputError(f"the penalty must be a positive number, not {penalty!r}")


class Engine:
    """The ADMM between one CP and its CDNs. ``shares`` has a row for each CDN of the terms."""

    def __init__(self, agenda: Agenda, shares: Floats, terms: Terms, options: Options) -> None:
        self.agenda, self.terms, self.options = agenda, terms, options
        self.slices = {
            offer.name: Slice(agenda, share)
            for offer, share in zip(terms.offers, shares, strict=True)
            if offer.bargains
        }
        self._replayed: tuple[tuple[Finding, ...], Task | Verdict, int] | None = None

    def start(self, precedent: Precedent | None = None) -> State:
        """Return the first state, warm from a past deal's ``precedent`` if the discount is set."""
        if precedent is None or self.terms.is_open:
            return State()
        return State(precedent=precedent.carried(self.agenda, self.slices, self.options.penalty))

    def precedent(self, state: State) -> Precedent:
        """Return the agreed trial's iterates, from which the next negotiation can start warm."""
        assert state.leader is not None
        return Precedent.of(self.agenda, self.slices, state.leader.iterates)

    def is_over(self, state: State) -> bool:
        return state.verdict is not None or state.rounds >= self.options.max_rounds

    def round(self, state: State) -> Exchange[State]:
        """Run one round of the strategy's current task, and return the next state."""
        task, state = self._next_task(state)
        if isinstance(task, FeasibilityCheck):
            finding = yield from check_feasibility(task, self.terms)
            if self.options.penalty:  # The thesis's plain iteration has no survey.
                finding = replace(finding, may_survey=False)
            state = replace(
                state, history=(*state.history, None), findings=(*state.findings, finding)
            )
        elif isinstance(task, Trial):
            run = self._start_run(task, state)
            step = self._survey if task.start == "survey" and not run.rounds else self._iterate
            run, gap, status = yield from step(run)
            state = replace(state, history=(*state.history, gap), run=run, is_running=not status)
            if status:
                state = yield from self._finish_trial(task, state, run, status)
        task, state = self._next_task(state)
        if isinstance(task, Verdict):
            state = replace(state, verdict=verdicts.explain_gap(task, state.gap, self.options.gap))
        return state

    def next_run(self, state: State) -> Run | None:
        """Return the iterates that the next round starts from, or None if it is not one of ADMM."""
        task, state = self._next_task(state)
        return self._start_run(task, state) if isinstance(task, Trial) else None

    def conclude(self, state: State) -> Outcome:
        """Return the outcome. At the round limit, that has the best policy that all accept."""
        verdict = state.verdict or verdicts.at_limit(state.rounds, state.leader is not None)
        leader = state.leader if verdict.status == "agreed" else None
        discounts = leader.trial.discounts if leader else self.terms.discounts()
        is_settled = leader is not None or not self.terms.is_open
        return Outcome(
            **vars(verdict),
            method=self.options.mode,
            gap=leader.gap if leader else None,
            gap_covers=LINEARISATION if leader and leader.trial.nonlinear else None,
            discount=reported_discount(self.terms, discounts) if is_settled else None,
            power=self.terms.power,
            rounds=state.rounds,
            history=state.history,
            curve=_discount_curve(state) if self.terms.is_open else (),
            settings=self._settings(leader) if leader else {},
            prices=self._prices(leader.prices) if leader and leader.prices else {},
            policy=leader.policy if leader else None,
        )

    def gap_to_sign(self, state: State) -> Exchange[float]:
        """Ask for the regrets that the parties would sign, and return their sum.

        It lacks the allowance for rounding, so it is usually below the gap of the rounds.
        """
        gap = sum_of((yield from ask(self._final_assessments(state), ScalarReply)), "regret")
        return math.inf if gap is None else gap

    def confirmed(self, state: State) -> Exchange[Outcome]:
        """Return the outcome, which is undecided if a nonlinear CDN declines the policy."""
        outcome = self.conclude(state)
        if outcome.policy is None or state.leader is None or not state.leader.trial.nonlinear:
            return outcome
        requests, nonlinear = self._final_assessments(state), state.leader.trial.nonlinear
        replies = yield from ask({name: requests[name] for name in nonlinear}, ScalarReply)
        if not (declining := [name for name in nonlinear if replies[name].value is None]):
            return outcome
        verdict = verdicts.declined(declining, len(self.slices))
        return replace(self.conclude(replace(state, verdict=verdict)), curve=())

    def tolerance(self, parties: int) -> float:
        """Return each party's share of the final gap."""
        return min(self.options.gap, 1.0) / parties

    def _final_assessments(self, state: State) -> dict[str, Request]:
        run = state.leader
        assert run is not None and run.policy is not None
        settings, policies = self._settings(run, run.policy), self._split_policy(run.policy, run)
        prices, tolerance = self._prices(run.prices), self.tolerance(len(settings))
        return {p: Assess(settings[p], policies[p], prices[p], tolerance) for p in settings}

    def _survey(self, run: Run) -> Exchange[tuple[Run, float | None, Status | None]]:
        """Run a survey as the first round of a trial. Return the same as ``_iterate``."""
        parties = self.agenda, self.slices, self._settings(run), run.iterates
        iterates = yield from survey(*parties, refills=run.trial.placement_rounds > 0)
        return replace(run, iterates=iterates, rounds=1), None, None

    def _iterate(self, run: Run) -> Exchange[tuple[Run, float | None, Status | None]]:
        """Run one round of ADMM. Return the new run, its gap, and its status if it is over."""
        sides = {name: (self.slices[name], iterate) for name, iterate in run.iterates.items()}
        is_refilling = run.rounds < run.trial.placement_rounds
        is_assessed = run.rounds >= run.trial.opening_rounds
        directions = self._separating_prices(run)
        tolerance, error = _tolerance(run), 0.0 if self.options.penalty else _rounding_error(run)

        # (3.21): the CP steps towards the CDNs' iterates.
        target, penalty, slack = admm.cp_target(self.agenda, run.iterates.values(), error)
        review = Review() if is_assessed else None
        step = Step(self._settings(run)[CP], target, penalty, tolerance, review, directions.get(CP))
        replies = yield from self._propose({CP: step})
        del step, target  # The target may be as long as the agenda.
        policy = replies[CP].policy
        run = replace(run, rounds=run.rounds + 1, basis=policy if is_refilling else run.basis)

        # (3.22): each CDN steps towards the CP's policy.
        settings, steps = self._settings(run, *self._tangent_point(run, policy)), {}
        for n, (part, old) in sides.items():
            target, penalty = admm.cdn_target(part, old, policy, error), old.penalty[part.users]
            review = review and Review(part.restrict(policy), part.restrict(old.proposal))
            steps[n] = Step(settings[n], target, penalty, tolerance, review, directions.get(n))
        replies |= yield from self._propose(steps)
        targets = {n: self.slices[n].extend(step.target) for n, step in steps.items()}

        # A regret is how much better a party could do than the CP's policy. The sum bounds the gap.
        gap = sum_of({p: r.regret for p, r in replies.items()}, "regret") if is_assessed else None
        if gap is not None:
            gap += slack + error * len(sides)
        if gap is not None and (run.gap is None or gap < run.gap):
            prices = {
                n: self.agenda.by_blocks(admm.dual_step, old.penalty, targets[n], old.proposal)
                for n, old in run.iterates.items()
            }
            run = replace(run, policy=policy, gap=gap, prices=prices)

        # (3.23): the duals move.
        proposals = {n: replies[n].policy for n in sides}
        run = self._update_iterates(run, policy, targets, proposals, gap, error)
        distance = sum_of({p: replies[p].distance for p in directions}, "distance")
        return run, gap, _status(run, distance)

    def _tangent_point(self, run: Run, policy: Sparse) -> tuple[Sparse, float]:
        """Return where the nonlinear CDNs linearise in the round under way, and their guess."""
        guesses, lags, earlier = run.trial.guesses, run.trial.lags, run.rounds - 1
        if earlier < len(guesses):
            return policy, guesses[earlier]
        if earlier < len(guesses) + len(lags):
            part = lags[earlier - len(guesses)]
            between = policy * part + self.agenda.baseline_policy * (1 - part)
            return Sparse(between.index, np.minimum(between.value, 1.0)), 0.0
        return policy, 0.0

    def _update_iterates(
        self,
        run: Run,
        policy: Sparse,
        targets: Mapping[str, Sparse],
        proposals: Mapping[str, Sparse],
        gap: float | None,
        error: float,
    ) -> Run:
        trial, adaptation, iterates = run.trial, None, {}
        damping = penalties.next_damping(run.damping, gap, run.last_gap) if trial.nonlinear else 0.0
        is_steady = not trial.nonlinear and run.rounds > trial.placement_rounds
        is_opening = is_steady and trial.start == "baseline" and run.rounds <= _OPENING_ROUNDS
        if not self.options.penalty:
            schedule = penalties.BRISK if is_steady or trial.nonlinear else penalties.CAUTIOUS
            pace = penalties.pace(run.rounds, is_steady and trial.start == "precedent")
            adaptation = penalties.Adaptation(schedule, pace, gap, damping)
        for name, old in run.iterates.items():
            target, proposal, power = targets[name], proposals[name], None
            if adaptation and self._has_working_set(run):
                proposal = self.agenda.by_blocks(admm.on_working_set, proposal, target)
            if adaptation and is_opening:
                target = self.agenda.by_blocks(admm.drop_small_entries, target, proposal)
            if gap is not None:
                power = power_of(name, self.terms.offers)
            vectors = policy, target, proposal
            iterates[name] = admm.update_duals(
                self.slices[name], old, vectors, adaptation, error, power
            )
        return replace(run, iterates=iterates, damping=damping, last_gap=gap)

    def _has_working_set(self, run: Run) -> bool:
        """Tell whether ``admm.on_working_set`` applies. Later rounds are plain, to converge."""
        if run.trial.nonlinear and self.agenda.pairs <= _SHORT_ROW * len(self.agenda.slots):
            return False  # The CP then hears at once of titles far down its lists.
        rounds = run.rounds - run.trial.opening_rounds
        return rounds <= (_WORKING_ROUNDS_WITHOUT_DEAL if run.gap is None else _WORKING_ROUNDS)

    def _separating_prices(self, run: Run) -> dict[str, Sparse]:
        """Return prices that may prove that there is no deal, while no policy suits all."""
        trial = run.trial
        is_due = run.rounds >= trial.placement_rounds + _FIRST_PROOF_ROUND
        if run.gap is not None or trial.nonlinear or not is_due:
            return {}
        duals = {name: iterate.dual for name, iterate in run.iterates.items()}
        largest = max(np.abs(dual.value).max(initial=1e-300) for dual in duals.values())
        return self._prices(duals, 1 / largest)

    def _start_run(self, trial: Trial, state: State) -> Run:
        if state.is_running and state.run:
            return state.run
        source, penalty = state.run if trial.start == "last" else state.best, self.options.penalty
        if trial.start == "resume":
            assert source is not None
            max_rounds = trial.max_rounds and source.rounds + trial.max_rounds
            resumed = replace(source.trial, gap=trial.gap, max_rounds=max_rounds, start="resume")
            return replace(source, trial=resumed)
        earlier = source.iterates if source and trial.start in ("last", "best") else {}
        earlier = state.precedent if trial.start == "precedent" else earlier
        is_steady = not (trial.nonlinear or trial.placement_rounds)
        scale = (penalties.BRISK if is_steady else penalties.CAUTIOUS).start
        scale *= 1.0 if earlier else trial.penalty_scale
        iterates = {
            name: admm.first_iterate(self.slices[name], penalty, scale)
            for name, discount in zip(self.terms.names, trial.discounts, strict=True)
            if discount
        }
        for name, near in earlier.items():
            # A nearby problem's penalties suit only its own last rounds, so they start afresh.
            iterates[name] = replace(iterates[name], proposal=near.proposal, dual=near.dual)
        return Run(trial, iterates)

    def _finish_trial(self, task: Trial, state: State, run: Run, status: Status) -> Exchange[State]:
        """Record a finished trial. The parties compare it with the best by ratios of gains."""
        score, best = None, state.best
        if run.policy is not None and task.is_candidate:
            lead: float | None = 0.0
            if best is not None and best.policy is not None:
                settings, policies = self._settings(run), self._split_policy(run.policy, run)
                rivals, theirs = self._split_policy(best.policy, best), self._settings(best)
                ratios = yield from ask(
                    {p: Compare(settings[p], policies[p], theirs[p], rivals[p]) for p in settings},
                    ScalarReply,
                )
                lead = sum_of(ratios, "ratio")
            if lead is None:
                raise Refusal("a party now denies that it gains from a policy that it accepted")
            score = state.best_score + lead
            if best is None or lead > 0:
                state = replace(state, best=run, best_score=score)
            elif task.start == "resume" and run.trial.nonlinear:
                state = replace(state, best=run, best_score=score)  # Its gap is the lesser.
            elif task.start == "resume":
                # The earlier policy is the better of the two, so the new proof covers it too.
                state = replace(state, best=replace(run, policy=best.policy))
        return replace(
            state, findings=(*state.findings, Finding(task, status, score, rounds=run.rounds))
        )

    def _next_task(self, state: State) -> tuple[Task | Verdict, State]:
        """Return the first task that has no finding, and the state from which to run it."""
        task, done = self._replay(state)
        if done < len(state.findings):  # The operator has changed the gap, so redo it from here.
            return task, replace(state, findings=state.findings[:done], is_running=False)
        if not isinstance(task, Trial):
            return task, state
        if state.is_running and state.run:
            trial = replace(state.run.trial, gap=task.gap)
            return task, replace(state, run=replace(state.run, trial=trial))
        if task.start == "resume" and state.gap is not None and state.gap <= task.gap:
            finding = Finding(task, "agreed", state.best_score)  # Already near enough.
            return self._next_task(replace(state, findings=(*state.findings, finding)))
        return task, state

    def _replay(self, state: State) -> tuple[Task | Verdict, int]:
        """Replay the strategy. Return its next task, and how many findings it has taken.

        All rounds of a trial have the same findings, so the latest answer is kept.
        """
        if state.findings and self._replayed and self._replayed[0] is state.findings:
            return self._replayed[1:]
        tasks = strategy(self.terms, self.options.mode, self.options.gap, bool(state.precedent))
        task, done = next(tasks), 0
        while done < len(state.findings) and state.findings[done].task == task:
            task, done = tasks.send(state.findings[done]), done + 1
        self._replayed = state.findings, task, done
        return task, done

    def _settings(
        self, run: Run, linearised_at: Sparse | None = None, guess: float = 0.0
    ) -> dict[str, Setting]:
        trial = run.trial
        cdns = {
            name: Setting((discount,), run.basis and self.slices[name].restrict(run.basis))
            for name, discount in zip(self.terms.names, trial.discounts, strict=True)
            if name in run.iterates
        }
        if linearised_at is not None:
            for name in cdns.keys() & trial.nonlinear:
                at = self.slices[name].restrict(linearised_at)
                cdns[name] = replace(cdns[name], linearised_at=at, guess=guess)
        return {CP: Setting(trial.cp_discounts or trial.discounts), **cdns}

    def _split_policy(self, policy: Sparse, run: Run) -> dict[str, Sparse]:
        return {CP: policy, **{name: self.slices[name].restrict(policy) for name in run.iterates}}

    def _prices(self, duals: Mapping[str, Sparse], scale: float = 1.0) -> dict[str, Sparse]:
        """Return each party's prices. The CP pays each CDN that CDN's duals, so they cancel."""
        owed = {name: self.slices[name].restrict(dual) * -scale for name, dual in duals.items()}
        return {CP: total(duals.values()) * scale, **owed}

    def _propose(self, steps: Mapping[str, Step]) -> Exchange[dict[str, Proposal]]:
        """Ask for the parties' steps, and return their checked proposals over the whole agenda."""
        replies = yield from ask(dict(steps), Proposal)
        for party, reply in replies.items():
            part = self.slices.get(party)
            agenda = part.agenda if part else self.agenda
            agenda.check_policy(reply.policy, f"the proposal of {party}")
            replies[party] = replace(reply, policy=part.extend(reply.policy)) if part else reply
        return replies


def _status(run: Run, distance: float | None) -> Status | None:
    is_at_limit = run.trial.max_rounds is not None and run.rounds >= run.trial.max_rounds
    if run.gap is not None:
        return "agreed" if run.gap <= run.trial.gap or is_at_limit else None
    if distance is not None and distance > 0:
        return "no_deal"
    return "undecided" if is_at_limit else None


def _rounding_error(run: Run) -> float:
    """Return by how much rounding its target may change a party's regret."""
    return _ROUNDING * min(run.gap or 1.0, 0.5) / (1 + len(run.iterates))


def _tolerance(run: Run) -> float:
    """Return each party's share of the gap that the run seeks."""
    return min(run.trial.gap, 1.0) / (1 + len(run.iterates))


def _discount_curve(state: State) -> tuple[CurvePoint, ...]:
    scores: dict[float, float] = {}
    for finding in state.findings:
        if isinstance(task := finding.task, Trial) and task.is_candidate and task.discounts:
            score = -math.inf if finding.score is None else finding.score - state.best_score
            scores[max(task.discounts)] = max(score, scores.get(max(task.discounts), score))
    if scores and state.best:
        scores[max(state.best.trial.discounts)] = 0.0
    return relative_curve(scores)
