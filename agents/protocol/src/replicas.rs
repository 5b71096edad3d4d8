//! Edges, or domains, that are declared to hold the same readings.

use dssp_schemas::Name;
use serde::{Deserialize, Serialize};

const MAX_GROUPS: usize = 5000;

/// Groups, each in order of preference. Only one member of a group counts in any answer.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "Vec<Vec<Name>>")]
pub struct Replicas(Vec<Vec<Name>>);

impl TryFrom<Vec<Vec<Name>>> for Replicas {
    type Error = String;

    fn try_from(groups: Vec<Vec<Name>>) -> Result<Self, String> {
        if groups.len() > MAX_GROUPS || groups.iter().any(|group| !(2..=4).contains(&group.len())) {
            return Err(format!("replicas come in at most {MAX_GROUPS} groups, each of 2 to 4 names"));
        }
        let mut seen = std::collections::HashSet::new();
        match groups.iter().flatten().find(|name| !seen.insert(*name)) {
            Some(name) => Err(format!("`{name}` is named twice among the replicas")),
            None => Ok(Self(groups.clone())),
        }
    }
}

impl Replicas {
    pub fn groups(&self) -> &[Vec<Name>] {
        &self.0
    }

    /// Puts each replica among `callees` after those that are preferred to it, and says which follow one.
    pub fn arrange<T>(&self, callees: Vec<T>, name: impl Fn(&T) -> Name) -> Vec<(T, bool)> {
        let places =
            self.0.iter().enumerate().flat_map(|(group, all)| {
                all.iter().enumerate().map(move |(rank, name)| (name, (group, rank)))
            });
        let places = std::collections::HashMap::<_, _>::from_iter(places);
        let mut placed =
            Vec::from_iter(callees.into_iter().map(|callee| (places.get(&name(&callee)).copied(), callee)));
        placed.sort_by_key(|(place, _)| *place);
        let mut last = None;
        let follows = |(place, callee): (Option<(usize, usize)>, T)| {
            let group = place.map(|(group, _)| group);
            (callee, std::mem::replace(&mut last, group) == group && group.is_some())
        };
        placed.into_iter().map(follows).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn replicas_follow_the_most_preferred_one_that_is_asked() {
        let read = |json: &str| serde_json::from_str::<Replicas>(json);
        let arranged = read(r#"[["d", "b"], ["x", "c", "a"]]"#)
            .unwrap()
            .arrange(vec!["a", "b", "c", "d", "e", "f"], |name| name.parse().unwrap());
        assert_eq!(
            arranged,
            [("e", false), ("f", false), ("d", false), ("b", true), ("c", false), ("a", true)]
        );
        assert!(read(r#"[["a"]]"#).is_err() && read(r#"[["a", "b"], ["b", "c"]]"#).is_err());
    }
}
