"""A synthetic year of hourly loads: three regions, each with its own days and seasons."""

from datetime import datetime, timedelta

import numpy as np

HOURS = 8760


def year(load_mw, seed=0, hours=HOURS):
    """Each load follows its region's factor, with 1 % of noise of its own."""
    rng = np.random.default_rng(seed)
    hour = np.linspace(0, HOURS, hours, endpoint=False)[:, None]
    day = np.sin(2 * np.pi * (hour + np.array([-1.0, 0.0, 1.5])) / 24)
    season = np.cos(2 * np.pi * hour / HOURS + np.array([0.3, -0.4, 0.0]))
    weather = np.repeat(rng.normal(size=(hours // 24 + 1, 3)), 24, axis=0)[:hours]
    factors = 0.85 + 0.1 * day + 0.06 * season + 0.015 * weather
    region = np.arange(len(load_mw)) * 3 // len(load_mw)
    return load_mw * factors[:, region] * (1 + 0.01 * rng.normal(size=(hours, len(load_mw))))


def times(count):
    return [(datetime(2025, 1, 1) + timedelta(hours=k)).isoformat(" ") for k in range(count)]


def saved(path, grid, load_mw):
    """As pandas writes a frame with a column of times and one for each bus."""
    titles = ",".join(["time", *map(str, grid.load_bus_numbers)])
    rows = zip(times(len(load_mw)), load_mw.tolist(), strict=True)
    path.write_text("\n".join([titles, *(",".join([t, *map(repr, row)]) for t, row in rows)]))
    return path
