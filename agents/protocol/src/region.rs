//! Whether a place touches a grid cell, on a globe whose longitudes wrap at 180°.

use dssp_schemas::Place;
use geo::{BoundingRect, Coord, Intersects, LineString, Polygon, Rect};

const EARTH_RADIUS_M: f64 = 6_371_008.8;
const TURNS: [f64; 3] = [0.0, -360.0, 360.0];

/// A [`Place`] that has passed its check, prepared for matching.
#[derive(Debug)]
pub struct Region(Shape);

#[derive(Debug)]
enum Shape {
    Circle {
        lat: f64,
        lon: f64,
        radius_m: f64,
    },
    /// Each with its bounding box. Longitudes may run past ±180.
    Polygons(Vec<(Rect, Polygon)>),
}

impl Region {
    pub fn new(place: &Place) -> Self {
        let polygons: Vec<Polygon> = match *place {
            Place::Near { lat, lon, radius_m } => return Self(Shape::Circle { lat, lon, radius_m }),
            Place::Bbox([west, south, east, north]) => {
                vec![Rect::new((west, south), (if west > east { east + 360.0 } else { east }, north)).into()]
            }
            Place::Polygons(ref polygons) => polygons.iter().filter_map(|rings| unwrapped(rings)).collect(),
            _ => Vec::new(),
        };
        Self(Shape::Polygons(polygons.into_iter().filter_map(|p| Some((p.bounding_rect()?, p))).collect()))
    }

    /// Whether any point of the box `[west, south, east, north]` lies in the place.
    pub(crate) fn touches(&self, bounds: [f64; 4]) -> bool {
        let [west, south, east, north] = bounds;
        match self.0 {
            Shape::Circle { lat, lon, radius_m } => distance_to_box(lat, lon, bounds) <= radius_m,
            Shape::Polygons(ref polygons) => TURNS.iter().any(|turn| {
                let cell = Rect::new((west + turn, south), (east + turn, north));
                polygons
                    .iter()
                    .any(|(outline, polygon)| outline.intersects(&cell) && polygon.intersects(&cell))
            }),
        }
    }
}

/// The polygon with whole turns added to its longitudes, so that no side jumps across the map.
fn unwrapped(rings: &[Vec<Vec<f64>>]) -> Option<Polygon> {
    let (outer, holes) = rings.split_first()?;
    let outer = ring(outer)?;
    let middle = outer.bounding_rect()?.center().x;
    let holes = holes.iter().filter_map(|hole| {
        let hole = ring(hole)?;
        let turn = ((middle - hole.bounding_rect()?.center().x) / 360.0).round() * 360.0;
        Some(hole.coords().map(|point| (point.x + turn, point.y)).collect())
    });
    let holes = holes.collect();
    Some(Polygon::new(outer, holes))
}

fn ring(positions: &[Vec<f64>]) -> Option<LineString> {
    let (mut points, mut turn) = (Vec::<Coord>::new(), 0.0);
    let mut previous = *positions.first()?.first()?;
    for position in positions.iter().chain(positions.first()) {
        let (lon, lat) = (*position.first()?, *position.get(1)?);
        let step = lon - previous;
        // A side from -180 to 180 is a full turn, meant as written.
        if step.abs() > 180.0 && step.abs() < 360.0 {
            turn -= 360f64.copysign(step);
        }
        points.push(Coord { x: lon + turn, y: lat });
        previous = lon;
    }
    if turn != 0.0 {
        // The ring goes round the globe, so it encloses the nearer pole.
        let pole = 90f64.copysign(points.iter().map(|point| point.y).sum());
        points.extend([Coord { x: previous + turn, y: pole }, Coord { x: previous, y: pole }]);
    }
    Some(LineString(points))
}

fn distance_to_box(lat: f64, lon: f64, [west, south, east, north]: [f64; 4]) -> f64 {
    if (west..=east).contains(&lon) {
        return (lat - lat.max(south).min(north)).abs().to_radians() * EARTH_RADIUS_M;
    }
    let from = lat.to_radians();
    let to_side = |side: f64| {
        let across = (side - lon).to_radians();
        // Great circles bend towards the poles, so the nearest point is not at the same latitude.
        let nearest = from.sin().atan2(from.cos() * across.cos()).to_degrees().max(south).min(north);
        [south, north, nearest].map(|to| {
            let to = to.to_radians();
            let half =
                ((to - from) / 2.0).sin().powi(2) + from.cos() * to.cos() * (across / 2.0).sin().powi(2);
            2.0 * half.sqrt().min(1.0).asin() * EARTH_RADIUS_M
        })
    };
    to_side(west).into_iter().chain(to_side(east)).fold(f64::INFINITY, f64::min)
}

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;

    fn holds(json: &str, lon: f64, lat: f64) -> bool {
        Region::new(&serde_json::from_str(json).unwrap()).touches([lon, lat, lon, lat])
    }

    #[test]
    fn every_shape_works_across_180_degrees() {
        for fiji in [
            r#"{"bbox": [177, -20, -178, -15]}"#,
            r#"{"near": {"lat": -17, "lon": 179.9, "radius_m": 200000}}"#,
            r#"{"polygons": [[[[177, -20], [-178, -20], [-178, -15], [177, -15], [177, -20]]]]}"#,
            r#"{"polygons": [[[[-178, -20], [-178, -15], [177, -15], [177, -20]]]]}"#,
            r#"{"polygons": [[[[177, -20], [180, -20], [180, -15], [177, -15]]],
                             [[[-180, -20], [-178, -20], [-178, -15], [-180, -15]]]]}"#,
        ] {
            assert!([179.0, 180.0, -180.0, -179.0].iter().all(|lon| holds(fiji, *lon, -17.0)), "{fiji}");
            assert!([0.0, 170.0, -170.0].iter().all(|lon| !holds(fiji, *lon, -17.0)), "{fiji}");
        }
    }

    #[test]
    fn holes_poles_and_the_whole_world_are_understood() {
        let holed = r#"{"polygons": [[[[170, 0], [-170, 0], [-170, 9], [170, 9]],
                                      [[-178, 2], [-174, 2], [-174, 6], [-178, 6]]]]}"#;
        assert!(holds(holed, -172.0, 4.0) && !holds(holed, -176.0, 4.0));
        let arctic = r#"{"polygons": [[[[0, 70], [120, 70], [-120, 70]]]]}"#;
        assert!(holds(arctic, -25.0, 79.8) && !holds(arctic, -25.0, 60.0));
        assert!(holds(r#"{"polygons": [[[[-180, -90], [180, -90], [180, 90], [-180, 90]]]]}"#, 3.0, 4.0));
    }

    #[test]
    fn distances_are_great_circles() {
        // Aberdeen to Edinburgh is 149 km.
        let km = distance_to_box(57.149, -2.094, [-3.188, 55.953, -3.188, 55.953]) / 1000.0;
        assert!((km - 149.0).abs() < 1.0, "{km}");
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 2000, ..Default::default() })]

        #[test]
        fn no_point_of_a_cell_is_nearer_than_the_cell(
            lat in -90.0..90.0, lon in -180.0..180.0, west in -180.0..150.0f64, south in -90.0..60.0f64,
            x in 0.0..30.0, y in 0.0..30.0,
        ) {
            let cell = distance_to_box(lat, lon, [west, south, west + 30.0, south + 30.0]);
            let point = distance_to_box(lat, lon, [west + x, south + y, west + x, south + y]);
            prop_assert!(cell <= point + 0.01);
        }
    }
}
