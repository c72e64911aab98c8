"""Maps and spreadsheets."""

import csv
import json
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import shapely
from shapely import affinity
from shapely.geometry import mapping
from shapely.geometry.polygon import orient

from jaxuq import display
from jaxuq.ensemble import Ensemble, Station
from jaxuq.reconstruction.footprint import Footprint, Ring


def _on_map(ring: Ring) -> Any:
    """What a ring encloses, in degrees, cut at the date line."""
    points = np.degrees(ring)
    if abs(points[-1, 0] - points[0, 0]) > 180:  # it goes round a pole
        pole = np.copysign(90.0, points[:, 1].mean())
        points = np.vstack([points, (points[-1, 0], pole), (points[0, 0], pole)])
    shape, world = shapely.Polygon(points).buffer(0), shapely.box(-180, -90, 180, 90)
    first, last = (int((x + 180) // 360) for x in (points[:, 0].min(), points[:, 0].max()))
    return shapely.union_all(
        [affinity.translate(shape, -360 * turn) & world for turn in range(first, last + 1)]
    )


def _pieces(polygons: list[list[Ring]]) -> list[shapely.Polygon]:
    shapes = [
        _on_map(outer) - shapely.union_all(list(map(_on_map, holes))) for outer, *holes in polygons
    ]
    whole = shapely.set_precision(shapely.union_all(shapes), 1e-8)
    return [
        orient(part)
        for part in shapely.get_parts(whole)
        if isinstance(part, shapely.Polygon) and part.area
    ]


def _regions(
    footprints: Sequence[Footprint],
) -> Iterator[tuple[dict[str, Any], list[shapely.Polygon]]]:
    for found in footprints:
        share, ellipse = f"{100 * found.probability:g}%", found.ellipse
        for name, held, area, polygons in (
            (f"{share} footprint", found.probability, found.area, found.polygons),
            (f"{share} ellipse", ellipse.probability, ellipse.area, [[ellipse.outline]]),
        ):
            yield (
                {
                    "name": name,
                    "probability": held.value,
                    "error": held.error,
                    "area_m2": float(area),
                },
                _pieces(polygons),
            )


def write_geojson(ensemble: Ensemble, footprints: Sequence[Footprint], path: Path) -> None:
    about = {"scenario": ensemble.description.name, "body": ensemble.description.body}
    features = [
        {
            "type": "Feature",
            "properties": facts | about,
            "geometry": mapping(shapely.MultiPolygon(pieces)),
        }
        for facts, pieces in _regions(footprints)
    ]
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))


def write_kml(ensemble: Ensemble, footprints: Sequence[Footprint], path: Path) -> None:
    def add(parent: ElementTree.Element, tags: str, text: str | None = None) -> ElementTree.Element:
        for tag in tags.split("/"):
            parent = ElementTree.SubElement(parent, tag)
        parent.text = text and re.sub(r"[\x00-\x1f\ufffe\uffff]", " ", text)  # not allowed in XML
        return parent

    root = ElementTree.Element("kml", xmlns="http://www.opengis.net/kml/2.2")
    document = add(root, "Document")
    add(document, "name", ensemble.description.name)
    for facts, pieces in _regions(footprints):
        mark = add(document, "Placemark")
        add(mark, "name", facts["name"])
        add(
            mark,
            "description",
            f"Holds {display.percent(facts['probability'], facts['error'])}; "
            f"{facts['area_m2'] / 1e6:.4g} km2",
        )
        style, is_ellipse = add(mark, "Style"), "ellipse" in facts["name"]
        add(style, "LineStyle/color", "ff2d62c4" if is_ellipse else "ff995f1f")
        add(style, "PolyStyle/color", "00000000" if is_ellipse else "55995f1f")
        geometry = add(mark, "MultiGeometry")
        for piece in pieces:
            polygon = add(geometry, "Polygon")
            for side, ring in (
                ("outer", piece.exterior),
                *(("inner", hole) for hole in piece.interiors),
            ):
                add(
                    polygon,
                    f"{side}BoundaryIs/LinearRing/coordinates",
                    " ".join(f"{x:.8f},{y:.8f}" for x, y in ring.coords),
                )
    ElementTree.ElementTree(root).write(path, "utf-8", xml_declaration=True)


def write_samples(ensemble: Ensemble, station: Station, path: Path) -> None:
    """One row a trajectory, in SI units: its status, its inputs, and its outputs at `station`."""
    about, there = ensemble.description, ensemble.at(station)

    def header(name: str, where: str = "") -> str:
        text = f"{name}{where} ({about.units[name]})" if about.units.get(name) else name + where
        return (
            "'" + text if text.startswith(tuple("=+-@\t\r")) else text
        )  # a spreadsheet would run it

    where = f" at {display.station_name(about, station)}"
    columns = {header(name): column for name, column in ensemble.inputs.items()}
    columns |= {
        header(name, where): there[name] for name in ensemble.outputs if name in ensemble.continued
    }
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(["status", *columns])
        for status, row in zip(
            ensemble.status, np.column_stack(list(columns.values())), strict=True
        ):
            writer.writerow([status, *(x if x == x else "" for x in row.tolist())])
