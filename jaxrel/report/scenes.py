"""Show a value on a 3-D part, as a still picture and as data for an interactive view."""

from itertools import product
from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PolyCollection
from matplotlib.colors import LinearSegmentedColormap, Normalize

from jaxrel.core.exhibits import Scene

# Safe regions are grey, so that the shape is visible and colour means danger.
_RAMP = ["#C9CED4", "#F3E37C", "#F59B3A", "#D7301F", "#5E0A2B"]
_MARK = {"ax": 25, "ay": -25, "arrowcolor": "black", "bgcolor": "white", "bordercolor": "black"}
_BOX = {"boxstyle": "round,pad=0.15", "facecolor": "white", "edgecolor": "none", "alpha": 0.8}


def _ramp(scene: Scene) -> list[str]:
    return _RAMP[::-1] if scene.low_is_bad else _RAMP


def _range(scene: Scene) -> tuple[float, float]:
    """Return the colour range.

    It is at least 1 wide, so that a uniform field hides its rounding.
    """
    low, high = float(scene.values.min()), float(scene.values.max())
    return (low, max(high, low + 1)) if scene.low_is_bad else (min(low, high - 1), high)


def _worst(scene: Scene) -> int:
    return int(scene.values.argmin() if scene.low_is_bad else scene.values.argmax())


def _camera(scene: Scene) -> np.ndarray:
    """Return the camera's axes: right, up, and towards the viewer.

    The view is an oblique one of the part's broad side, chosen to hide the worst point least.
    """
    points = scene.points - (scene.points.max(axis=0) + scene.points.min(axis=0)) / 2
    long, _, thin = axes = np.eye(3)[np.argsort(-np.ptp(points, axis=0), kind="stable")]
    eyes = np.array([*product((0.25, -0.25), (0.5, -0.5), (0.83, -0.83))]) @ axes
    eyes /= np.linalg.norm(eyes, axis=1, keepdims=True)
    offsets = (points - points[_worst(scene)]) / np.ptp(points, axis=0).max()
    depth = offsets @ eyes.T
    aside = (offsets**2).sum(axis=1, keepdims=True) - depth**2
    eye = eyes[((depth > 0) & (aside < np.minimum(depth**2, 0.001))).sum(axis=0).argmin()]
    right = long - (long @ eye) * eye
    right /= np.linalg.norm(right)
    right *= np.copysign(1, np.cross(eye, right) @ thin * (eye @ thin))
    return np.array([right, np.cross(eye, right), eye])


def draw(axes: Any, scene: Scene) -> None:
    ramp = LinearSegmentedColormap.from_list("", _ramp(scene))
    colours = ScalarMappable(Normalize(*_range(scene)), ramp)
    camera = _camera(scene)
    seen = scene.points @ camera.T
    if scene.triangles is None:
        order = np.argsort(-scene.values if scene.low_is_bad else scene.values)
        axes.scatter(*seen[order, :2].T, c=colours.to_rgba(scene.values[order]), s=8)
    else:
        corners = seen[scene.triangles]
        normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
        # Faces that look away are painted first, and then the others from far to near.
        order = np.lexsort((corners[..., 2].mean(axis=1), normals[:, 2] > 0))
        triangles, corners, normals = scene.triangles[order], corners[order], normals[order]
        light = np.abs(normals @ [0.2, 0.3, 0.93]) / np.maximum(
            np.linalg.norm(normals, axis=1), 1e-300
        )
        paint = (
            colours.to_rgba(scene.values[triangles].mean(axis=1))[:, :3]
            * (0.55 + 0.45 * light.clip(0, 1))[:, None]
        )
        axes.add_collection(
            PolyCollection(corners[..., :2], facecolors=paint, edgecolors=paint, linewidths=0.3)
        )
    marks = (
        np.reshape(scene.marks, (-1, 3)) @ camera.T if len(scene.marks) else seen[[_worst(scene)]]
    )
    label = "hot regions" if len(scene.marks) else "worst point"
    axes.plot(
        *marks[:, :2].T, "o", markersize=14, markerfacecolor="none", color="black", label=label
    )
    for number, mark in enumerate(marks[: len(scene.marks)], 1):
        axes.annotate(
            str(number), mark[:2], (8, 8), textcoords="offset points", weight="bold", bbox=_BOX
        )
    axes.set_aspect("equal", "datalim")
    axes.set_axis_off()
    axes.set_title(scene.title)
    # Matplotlib's search for the best place would test every triangle, which takes seconds.
    axes.legend(frameon=False, markerscale=0.6, loc="upper left", bbox_to_anchor=(0, 0))
    axes.figure.colorbar(colours, ax=axes, label=scene.label, shrink=0.8)


def plotly_figure(scene: Scene) -> dict[str, Any]:
    def short(array: Any) -> list[float]:
        return [float(f"{value:.6g}") for value in array]

    trace: dict[str, Any] = dict(zip("xyz", map(short, scene.points.T), strict=True))
    scale = [[k / 4, colour] for k, colour in enumerate(_ramp(scene))]
    paint: dict[str, Any] = {
        "colorscale": scale,
        "colorbar": {"title": {"text": scene.label, "side": "right"}},
    }
    paint |= dict(zip(("cmin", "cmax"), _range(scene), strict=True))
    if scene.triangles is None:
        trace |= {
            "type": "scatter3d",
            "mode": "markers",
            "marker": {"size": 3, "color": short(scene.values), **paint},
        }
    else:
        trace |= dict(zip("ijk", scene.triangles.T.tolist(), strict=True))
        trace |= {"type": "mesh3d", "intensity": short(scene.values), "flatshading": True, **paint}
        trace["lighting"] = {"ambient": 0.6, "diffuse": 0.6, "specular": 0, "facenormalsepsilon": 0}
        trace["hovertemplate"] = "%{intensity:.3g} at (%{x:.4g}, %{y:.4g}, %{z:.4g})<extra></extra>"
    extent = np.maximum(np.ptp(scene.points, axis=0), 1e-300)
    view: dict[str, Any] = {
        f"{axis}axis": {
            "title": {"text": f"{axis} (mm)"},
            "nticks": max(round(8 * share), 2),
            "visible": share > 0.15,  # a thin side has no room for its labels
        }
        for axis, share in zip("xyz", (extent / extent.max()).tolist(), strict=True)
    }
    _, up, eye = camera = _camera(scene)
    width, height, depth = np.abs(camera) @ extent
    unit = np.exp(np.log(np.maximum(extent, extent.max() / 50)).mean())
    distance = (1.45 * max(width / 1.6, height) + depth / 4) / unit
    view |= {
        "aspectmode": "data",
        "camera": {
            k: dict(zip("xyz", v.tolist(), strict=True))
            for k, v in (("eye", distance * eye), ("up", up))
        },
    }
    view["annotations"] = [
        dict(zip("xyz", short(mark), strict=True)) | {"text": str(number), **_MARK}
        for number, mark in enumerate(scene.marks, 1)
    ]
    return {"data": [trace], "layout": {"scene": view, "margin": dict.fromkeys("lrtb", 0)}}
