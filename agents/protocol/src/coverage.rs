//! What a party has sensors for, and which part of that a call asks about.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use dssp_schemas::{Area, Kind};
use serde::{Deserialize, Serialize};

use crate::{Region, is_label};

const MICRO: f64 = 1e6;

/// A point, in millionths of a degree, so that every party rounds it to the same cell.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Location(Cell);

impl Location {
    pub fn new(lat: f64, lon: f64) -> Result<Self, String> {
        if !(-90.0..=90.0).contains(&lat) || !(-180.0..=180.0).contains(&lon) {
            return Err(format!(
                "lat {lat}, lon {lon} is not on Earth: lat is within ±90, and lon within ±180"
            ));
        }
        Ok(Self(Cell((lon * MICRO).round() as i32, (lat * MICRO).round() as i32)))
    }

    /// From two optional keys, which must come together.
    pub fn from_keys(lat: Option<f64>, lon: Option<f64>) -> Result<Option<Self>, String> {
        match (lat, lon) {
            (Some(lat), Some(lon)) => Self::new(lat, lon).map(Some),
            (None, None) => Ok(None),
            _ => Err("`lat` and `lon` must be given together".to_owned()),
        }
    }

    pub fn lat(self) -> f64 {
        f64::from(self.0.1) / MICRO
    }

    pub fn lon(self) -> f64 {
        f64::from(self.0.0) / MICRO
    }

    pub fn cell(self, grid: Grid) -> Cell {
        Cell(self.0.0.div_euclid(grid.0), self.0.1.div_euclid(grid.0))
    }
}

/// The side of a cell, in millionths of a degree. The default is the finest.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "i32")]
pub struct Grid(i32);

impl Default for Grid {
    fn default() -> Self {
        Self(1)
    }
}

impl TryFrom<i32> for Grid {
    type Error = &'static str;

    fn try_from(side: i32) -> Result<Self, Self::Error> {
        (1..=90_000_000).contains(&side).then_some(Self(side)).ok_or("it must be from 0.000001 to 90 degrees")
    }
}

impl Grid {
    pub fn from_degrees(degrees: f64) -> Result<Self, &'static str> {
        ((degrees * MICRO).round() as i32).try_into()
    }

    /// `[west, south, east, north]` in degrees.
    pub fn bounds(self, cell: Cell) -> [f64; 4] {
        let at = |index: i32, step: i64, limit: f64| {
            (((i64::from(index) + step) * i64::from(self.0)) as f64 / MICRO).clamp(-limit, limit)
        };
        [at(cell.0, 0, 180.0), at(cell.1, 0, 90.0), at(cell.0, 1, 180.0), at(cell.1, 1, 90.0)]
    }
}

/// A cell of a [`Grid`], counted east and north from 0°, 0°.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Cell(i32, i32);

/// The kinds, areas and locations of an edge or a whole domain.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Coverage {
    /// Each with its unit.
    pub kinds: Arc<BTreeMap<Kind, String>>,
    pub grid: Grid,
    /// Each with the cells that its sensors are known to lie in.
    pub areas: BTreeMap<Area, BTreeSet<Cell>>,
}

impl Coverage {
    /// Whether a peer's coverage is safe to keep and show.
    pub fn is_sound(&self) -> bool {
        self.kinds.values().all(|unit| is_label(unit, crate::MAX_UNIT))
    }

    /// Adds an edge's areas, with its exact locations rounded to this grid.
    pub fn add_areas(&mut self, edge: &Coverage) {
        for (area, exact) in &edge.areas {
            let cells = exact.iter().map(|cell| Location(*cell).cell(self.grid));
            self.areas.entry(area.clone()).or_default().extend(cells);
        }
    }

    /// What a call about `areas` and `region` asks of this party, and the areas that it touches.
    pub fn select(&self, areas: &[Area], region: Option<&Region>) -> (Scope, Vec<Area>) {
        let (tiles, touched) = self.touch(areas, region);
        // A domain hears only of the areas that concern it.
        let concerns = |asked: &&Area| touched.iter().any(|area| asked.covers(area));
        (Scope { areas: areas.iter().filter(concerns).cloned().collect(), tiles }, touched)
    }

    pub(crate) fn touch(&self, areas: &[Area], region: Option<&Region>) -> (Option<Tiles>, Vec<Area>) {
        let mut tiles = region.map(|_| Tiles { grid: self.grid, cells: BTreeSet::new() });
        let mut touched = Vec::new();
        for (area, cells) in self.areas.iter().filter(|(area, _)| area.is_within(areas)) {
            if let (Some(region), Some(tiles)) = (region, &mut tiles) {
                let mut inside =
                    cells.iter().filter(|cell| region.touches(self.grid.bounds(**cell))).peekable();
                if inside.peek().is_none() {
                    continue;
                }
                tiles.cells.extend(inside);
            }
            touched.push(area.clone());
        }
        (tiles, touched)
    }

    /// The areas of an edge that `scope` touches.
    pub fn touched_by<'a>(&'a self, scope: &'a Scope) -> impl Iterator<Item = &'a Area> {
        let touches = |(area, exact): &(&Area, &BTreeSet<Cell>)| {
            let on_map = |tiles: &Tiles| exact.iter().any(|cell| tiles.holds(Location(*cell)));
            area.is_within(&scope.areas) && scope.tiles.as_ref().is_none_or(on_map)
        };
        self.areas.iter().filter(touches).map(|(area, _)| area)
    }
}

/// Cells of a domain's coarse grid. A place is turned into these before it leaves the buyer.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Tiles {
    pub grid: Grid,
    pub cells: BTreeSet<Cell>,
}

impl Tiles {
    fn holds(&self, location: Location) -> bool {
        self.cells.contains(&location.cell(self.grid))
    }
}

/// Which sensors a call is about.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Scope {
    /// None means all.
    pub areas: Vec<Area>,
    pub tiles: Option<Tiles>,
}

impl Scope {
    /// A sensor with no location is in no place.
    pub fn holds(&self, area: &Area, location: Option<Location>) -> bool {
        area.is_within(&self.areas)
            && self.tiles.as_ref().is_none_or(|tiles| location.is_some_and(|at| tiles.holds(at)))
    }

    /// The areas that lie in both lists, or `None` if there are none. An empty list means all.
    pub fn common_areas(left: &[Area], right: &[Area]) -> Option<Vec<Area>> {
        let from_left = left.iter().filter(|area| area.is_within(right));
        let from_right = right.iter().filter(|area| area.is_within(left));
        let common: BTreeSet<&Area> = from_left.chain(from_right).collect();
        (!common.is_empty() || left.is_empty() && right.is_empty())
            .then(|| common.into_iter().cloned().collect())
    }
}

#[cfg(test)]
mod tests {
    use dssp_schemas::Place;

    use super::*;

    fn areas(list: &[&str]) -> Vec<Area> {
        list.iter().map(|area| area.parse().unwrap()).collect()
    }

    #[test]
    fn a_place_finer_than_the_grid_learns_nothing_finer() {
        let (area, spot) = (areas(&["town"]).remove(0), Location::new(57.149, -2.094).unwrap());
        let edge = Coverage {
            areas: [(area.clone(), [spot.cell(Grid::default())].into())].into(),
            ..Default::default()
        };
        let mut domain = Coverage { grid: Grid::from_degrees(0.1).unwrap(), ..Default::default() };
        domain.add_areas(&edge);
        let found = |lat, lon| {
            let (scope, touched) =
                domain.select(&[], Some(&Region::new(&Place::Near { lat, lon, radius_m: 1.0 })));
            assert_eq!(scope.holds(&area, Some(spot)), !touched.is_empty());
            assert_eq!(edge.touched_by(&scope).count(), touched.len());
            assert!(!scope.holds(&area, None));
            !touched.is_empty()
        };
        assert!(found(57.149, -2.094) && found(57.101, -2.001) && found(57.199, -2.099));
        assert!(!found(57.201, -2.094) && !found(57.149, -2.101));
    }

    #[test]
    fn common_areas_are_the_narrower_of_each_pair() {
        let common = |a: &[&str], b: &[&str]| Scope::common_areas(&areas(a), &areas(b));
        assert_eq!(common(&["a", "b/x"], &["a/y", "b", "c"]), Some(areas(&["a/y", "b/x"])));
        assert_eq!(common(&[], &["c"]), Some(areas(&["c"])));
        assert_eq!(common(&[], &[]), Some(vec![]));
        assert_eq!(common(&["a"], &["c"]), None);
    }
}
