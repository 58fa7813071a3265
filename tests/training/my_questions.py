"""Subclasses for `module=` to import."""

import torch

import torch_vsa as vsa
from torch_vsa.training import BindingModule


class Decayed(BindingModule):
    def __init__(self, layer, pairs, strength=0.0, **options):
        super().__init__(layer, pairs, **options)
        self.strength = strength

    def penalty(self):
        return self.strength * self.layer.P.square().sum()


class Signs(BindingModule):
    def sample(self, bundles, generator):
        a, b = super().sample(bundles, generator)
        return a.sign(), b.sign()


class NoisyBind(vsa.LearnableQuadraticBind):
    def bind(self, a, b):
        c = super().bind(a, b)
        return c + torch.randn_like(c)


class Noisy(BindingModule):
    def __init__(self, layer, pairs, **options):
        super().__init__(NoisyBind(layer.dim), pairs, **options)


class Narrow(BindingModule):
    def __init__(self, layer, pairs):
        super().__init__(layer, pairs)


class Broken(BindingModule):
    def penalty(self):
        return self.no_such_thing
