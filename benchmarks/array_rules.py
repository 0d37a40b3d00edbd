"""Three rules, each written with whole tables and with loops; and the first as an agent."""

import numpy as np

from codipas.agents import Learner, rules


class SoftQ(Learner):
    """Q-learning with a softmax strategy."""

    temperature: float = 0.1
    payoff_rate: float = 0.05
    initial_estimates: float | None = None

    @staticmethod
    def update(me, turn):
        me.estimates[turn.action] += me.payoff_rate * (turn.payoff - me.estimates[turn.action])
        me.strategy = rules.softmax(me.estimates / me.temperature)


class SoftQInLoops(SoftQ):
    @staticmethod
    def update(me, turn):
        x, q = me.strategy, me.estimates
        q[turn.action] += me.payoff_rate * (turn.payoff - q[turn.action])
        best, total = max(q), 0.0
        for i in range(len(x)):
            x[i] = rules.exp((q[i] - best) / me.temperature)
            total += x[i]
        for i in range(len(x)):
            x[i] /= total


class Optimistic(Learner):
    """Multiplicative weights, with the last loss counted twice."""

    step: float = 0.01

    def variables(self, seat):
        return super().variables(seat) | {"last": np.zeros(seat.n_actions)}

    @staticmethod
    def update(me, turn):
        loss = np.zeros(len(me.strategy))
        loss[turn.action] = (1 - turn.reward) / (turn.chance + 0.01)
        me.strategy *= np.exp(-me.step * (2 * loss - me.last))
        me.strategy /= me.strategy.sum()
        me.last = loss


class OptimisticInLoops(Optimistic):
    @staticmethod
    def update(me, turn):
        x, own, total = me.strategy, (1 - turn.reward) / (turn.chance + 0.01), 0.0
        for i in range(len(x)):
            loss = rules.where(i == turn.action, own, 0.0)
            x[i] *= rules.exp(-me.step * (2 * loss - me.last[i]))
            me.last[i] = loss
            total += x[i]
        for i in range(len(x)):
            x[i] /= total


class HillClimber(Learner):
    """A step toward the best estimate, which is shorter while the strategy beats its average."""

    payoff_rate: float = 0.05
    exploration: float = 0.05
    initial_estimates: float | None = None

    def variables(self, seat):
        return super().variables(seat) | {"average": np.full(seat.n_actions, 1 / seat.n_actions)}

    @staticmethod
    def update(me, turn):
        x, q = me.strategy, me.estimates
        rules.estimate(me, turn)
        me.average += (x - me.average) / (turn.round + 1)
        step = rules.where(x @ q > me.average @ q, 0.001, 0.004)
        x += step * ((np.arange(len(x)) == q.argmax()) - x)


class HillClimberInLoops(HillClimber):
    @staticmethod
    def update(me, turn):
        x, q, now, usual = me.strategy, me.estimates, 0.0, 0.0
        rules.estimate(me, turn)
        for i in range(len(x)):
            me.average[i] += (x[i] - me.average[i]) / (turn.round + 1)
            now += x[i] * q[i]
            usual += me.average[i] * q[i]
        step, best = rules.where(now > usual, 0.001, 0.004), rules.argmax(q)
        for i in range(len(x)):
            x[i] += step * ((i == best) - x[i])


PAIRS = (SoftQ, SoftQInLoops), (Optimistic, OptimisticInLoops), (HillClimber, HillClimberInLoops)


class PlainSoftQ(SoftQ):
    plain_python = True


class SoftQAgent:
    def reset(self, seat):
        self.rng = np.random.default_rng(seat.seed)
        self.estimates = np.full(seat.n_actions, np.mean(seat.payoff_range))
        self.strategy = np.full(seat.n_actions, 1 / seat.n_actions)

    def act(self, observation=None):
        return int(self.rng.choice(len(self.strategy), p=self.strategy))

    def learn(self, action, payoff):
        self.estimates[action] += 0.05 * (payoff - self.estimates[action])
        values = self.estimates / 0.1
        weights = np.exp(values - values.max())
        self.strategy = weights / weights.sum()
