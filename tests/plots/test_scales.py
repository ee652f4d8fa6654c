"""Tick labels, read as a person would, give the numbers that they stand for."""

import re

import numpy as np
import pytest

from covctl_cli.plots.scales import View, set_linear, set_logarithmic, view_of
from covctl_cli.plots.sheet import Sheet


def number(text):
    if power := re.fullmatch(r"(?:(\d)·)?10([⁻⁰¹²³⁴⁵⁶⁷⁸⁹]+)", text):
        return float(power[1] or 1) * 10.0 ** number(power[2].translate(str.maketrans("⁻⁰¹²³⁴⁵⁶⁷⁸⁹", "-0123456789")))
    return float(text.replace("−", "-"))


def test_linear_labels_are_short_and_true():
    random, axis = np.random.default_rng(0), Sheet(1).panels[0].yaxis
    for _ in range(300):
        centre = random.normal() * 10 ** random.uniform(-30, 30 if random.random() < 0.5 else 6)
        view = view_of([centre + centre * 10 ** random.uniform(-10, 2) * np.array([-1, 1])])
        set_linear(axis, view, "x")
        sign, offset, power = re.fullmatch(r"\(?x(?: ([−+]) ([^ )]+))?\)?(?: / (.+))?", axis.get_label_text()).groups()
        labels = [label.get_text() for label in axis.get_ticklabels()]
        read = np.array([number(label) for label in labels]) * number(power or "1")
        read += float(offset or 0) * (1 if sign == "−" else -1)
        assert len(labels) >= 2 and max(map(len, labels)) <= 6
        assert read == pytest.approx(axis.get_ticklocs(), abs=1e-3 * view.span, rel=0)


def test_logarithmic_labels_are_true():
    random, axis = np.random.default_rng(0), Sheet(1).panels[0].yaxis
    for _ in range(200):
        low = random.uniform(-12, 12)
        set_logarithmic(axis, View(low, low + 10 ** random.uniform(-3, 2)), "x")
        read = [number(label.get_text()) for label in axis.get_ticklabels()]
        assert len(read) >= 2
        assert np.log10(read) == pytest.approx(axis.get_ticklocs())
