"""Trains two PyTorch policies in self-play on a Markov game, and prints their exploitability."""

import numpy as np

from codipas.envs import load_game, parallel_vec_env

try:
    import torch
except ImportError:
    raise SystemExit("This script needs PyTorch: pip install torch") from None

COPIES, STEPS = 1024, 5000


class ActorCritic:
    """One policy for all the runs. A pull toward its own recent past keeps it from cycling."""

    batched = True

    def reset(self, seat):
        seed = np.random.default_rng(seat.seed).integers(2**63)
        self.generator = torch.Generator().manual_seed(int(seed))
        self.logits = torch.zeros(seat.n_states, seat.n_actions, requires_grad=True)
        self.critic = torch.zeros(seat.n_states, requires_grad=True)
        self.anchor = torch.zeros_like(self.logits)
        rates = [{"params": [self.logits], "lr": 1.0}, {"params": [self.critic], "lr": 1.0}]
        self.optimiser, self.discount = torch.optim.SGD(rates), seat.discount
        self.pull = 0.2 * np.ptp(seat.payoff_range)

    def policy(self):
        return self.logits.detach().double().softmax(dim=1)

    def act(self, states):
        self.states = torch.as_tensor(states)
        return torch.multinomial(self.policy()[self.states], 1, generator=self.generator)[:, 0]

    def learn(self, actions, payoffs, next_states):
        actions, payoffs, next_states = map(torch.as_tensor, (actions, payoffs, next_states))
        # A termination's next state is −1, and nothing is earned after it.
        onward = torch.where(next_states < 0, 0, self.critic[next_states]).detach()
        surprise = payoffs + self.discount * onward - self.critic[self.states]
        log_chance = self.logits.log_softmax(dim=1)[self.states, actions]
        drift = log_chance - self.anchor.log_softmax(dim=1)[self.states, actions]
        advantage = (surprise - self.pull * drift).detach()
        self.optimiser.zero_grad()
        (surprise**2 - advantage * log_chance).mean().backward()
        self.optimiser.step()
        self.anchor.lerp_(self.logits.detach(), 0.003)


game = load_game("campaign")
envs = parallel_vec_env(COPIES, game, autoreset_mode="SameStep")
states, _ = envs.reset(seed=0)
players = {name: ActorCritic() for name in envs.possible_agents}
for name, player in players.items():
    player.reset(envs.seat(name))

print(" step  exploitability")
for step in range(STEPS + 1):
    if step % 1000 == 0:
        policies = [player.policy().numpy() for player in players.values()]
        print(f"{step:5}  {game.exploitability(*policies):14.3f}")
    actions = {name: player.act(states[name]) for name, player in players.items()}
    states, payoffs, *_ = envs.step(actions)
    for name, player in players.items():
        player.learn(actions[name], payoffs[name], envs.next_states)
