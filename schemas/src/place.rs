//! Places on the map, for discovery and queries.

use serde::{Deserialize, Serialize};

use crate::Invalid;

const MAX_POSITIONS: usize = 20_000;
const MAX_RADIUS_M: f64 = 20_100_000.0;

/// A polygon as in GeoJSON: an outer ring, then any holes, each a list of `[longitude, latitude]`.
pub type Polygon = Vec<Vec<Vec<f64>>>;

/// A part of the Earth, in WGS 84 degrees. Longitude comes first, as in GeoJSON.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
#[non_exhaustive]
pub enum Place {
    /// `[west, south, east, north]`. A west above the east crosses 180°.
    Bbox([f64; 4]),
    /// Everything within a distance of a point.
    Near {
        /// The point's latitude.
        lat: f64,
        /// The point's longitude.
        lon: f64,
        /// The distance along the surface, in metres.
        radius_m: f64,
    },
    /// The `coordinates` of a GeoJSON MultiPolygon. A side longer than 180° goes the short way round.
    Polygons(Vec<Polygon>),
}

fn check_point(lon: f64, lat: f64) -> Result<(), Invalid> {
    if !(-90.0..=90.0).contains(&lat) {
        return Err(Invalid::new("latitude", &lat.to_string(), "it must be between -90 and 90"));
    }
    if !(-180.0..=180.0).contains(&lon) {
        return Err(Invalid::new("longitude", &lon.to_string(), "it must be between -180 and 180"));
    }
    Ok(())
}

fn check_polygons(polygons: &[Polygon]) -> Result<(), Invalid> {
    let refuse = |why: &str| Err(Invalid::new("place", "polygons", why));
    if polygons.is_empty() || polygons.iter().any(Vec::is_empty) {
        return refuse("there is no ring");
    }
    let rings = || polygons.iter().flatten();
    if rings().map(Vec::len).sum::<usize>() > MAX_POSITIONS {
        return refuse(&format!("the limit is {MAX_POSITIONS} positions; simplify the outline"));
    }
    if rings().any(|ring| ring.len() < 3) {
        return refuse("a ring needs at least three positions");
    }
    rings().flatten().try_for_each(|position| match position[..] {
        [lon, lat] | [lon, lat, _] => check_point(lon, lat),
        _ => refuse("a position is [longitude, latitude]"),
    })
}

impl Place {
    /// Checks that the numbers describe a place on Earth.
    pub fn check(&self) -> Result<(), Invalid> {
        match *self {
            Self::Bbox([west, south, east, north]) => {
                check_point(west, south)?;
                check_point(east, north)?;
                if south > north {
                    let text = format!("{west},{south},{east},{north}");
                    return Err(Invalid::new("bbox", &text, "the order is west, south, east, north"));
                }
                Ok(())
            }
            Self::Near { lat, lon, radius_m } if (0.0..=MAX_RADIUS_M).contains(&radius_m) => {
                check_point(lon, lat)
            }
            Self::Near { radius_m, .. } => {
                Err(Invalid::new("radius", &radius_m.to_string(), "it must be between 0 and 20,100 km"))
            }
            Self::Polygons(ref polygons) => check_polygons(polygons),
        }
    }
}
