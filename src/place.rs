//! The flags that say where: areas, a box, a circle, or a GeoJSON file.

use std::path::PathBuf;

use anyhow::{Context, Result, bail};
use clap::Args;
use dssp_readings::{number, unit::Conversion};
use dssp_schemas::{Area, Place, Polygon};
use serde_json::Value;

#[derive(Args)]
pub(crate) struct Where {
    /// Only this area, and all below it; may be repeated
    #[arg(long = "area", value_name = "AREA")]
    pub areas: Vec<Area>,
    /// Only within this box; a west above the east crosses 180°
    #[arg(long, value_name = "WEST,SOUTH,EAST,NORTH", value_parser = numbers::<4>, allow_hyphen_values = true, group = "place")]
    bbox: Option<[f64; 4]>,
    /// Only within --radius of this point
    #[arg(long, value_name = "LAT,LON", value_parser = numbers::<2>, allow_hyphen_values = true, group = "place", requires = "radius")]
    near: Option<[f64; 2]>,
    /// A distance such as 500m or 10km
    #[arg(long, value_parser = metres, requires = "near")]
    radius: Option<f64>,
    /// Only within the polygons of this GeoJSON file
    #[arg(long, value_name = "FILE", group = "place")]
    geojson: Option<PathBuf>,
}

fn numbers<const N: usize>(text: &str) -> Result<[f64; N], String> {
    let all: Option<Vec<f64>> = text.split(',').map(|part| part.trim().parse().ok()).collect();
    all.and_then(|all| all.try_into().ok()).ok_or_else(|| format!("give {N} numbers, with commas between"))
}

fn metres(text: &str) -> Result<f64, &'static str> {
    let convert = |(number, unit)| Some(Conversion::between(unit, "m")?.apply(number::value(number)?));
    number::split(text).and_then(convert).ok_or("give a distance with its unit, such as 500m or 10km")
}

fn collect_polygons(object: &Value, polygons: &mut Vec<Polygon>) -> Result<()> {
    let coordinates = || object["coordinates"].clone();
    let mut members = |key: &str| {
        object[key].as_array().into_iter().flatten().try_for_each(|member| collect_polygons(member, polygons))
    };
    match object["type"].as_str() {
        Some("FeatureCollection") => members("features")?,
        Some("GeometryCollection") => members("geometries")?,
        Some("Feature") if object["geometry"].is_null() => {}
        Some("Feature") => collect_polygons(&object["geometry"], polygons)?,
        Some("Polygon") => {
            polygons.push(serde_json::from_value(coordinates()).context("a polygon's coordinates")?)
        }
        Some("MultiPolygon") => polygons.extend(
            serde_json::from_value::<Vec<Polygon>>(coordinates()).context("a polygon's coordinates")?,
        ),
        Some(other) => {
            bail!("it holds a {other:.40}, and only polygons enclose anything; for a point, use --near")
        }
        None => bail!("it is not GeoJSON: an object has no `type`"),
    }
    Ok(())
}

impl Where {
    pub(crate) fn place(&self) -> Result<Option<Place>> {
        let place = match (self.bbox, self.near.zip(self.radius), &self.geojson) {
            (Some(bounds), ..) => Place::Bbox(bounds),
            (_, Some(([lat, lon], radius_m)), _) => Place::Near { lat, lon, radius_m },
            (.., Some(path)) => {
                let (text, mut polygons) = (dssp_files::text::read(path)?, Vec::new());
                let read = serde_json::from_str(&text)
                    .context("malformed JSON")
                    .and_then(|object| collect_polygons(&object, &mut polygons));
                read.with_context(|| format!("in {}", path.display()))?;
                Place::Polygons(polygons)
            }
            _ => return Ok(None),
        };
        place.check()?;
        Ok(Some(place))
    }
}
