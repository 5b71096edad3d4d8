//! Areas: paths such as `aberdeen/city`, each covering every path below it.

use std::{fmt, str::FromStr, sync::Arc};

use caseless::Caseless;
use unicode_normalization::UnicodeNormalization;

use crate::Invalid;

const MAX_BYTES: usize = 256;
const MAX_LEVELS: usize = 16;

/// A path in any script. It is kept case-folded and in NFKC, so every spelling is one area.
///
/// ```
/// # use dssp_schemas::Area;
/// let city: Area = "Zürich".parse()?;
/// assert!(city.covers(&"ZÜRICH/Altstadt".parse()?));
/// # Ok::<(), dssp_schemas::Invalid>(())
/// ```
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Area(Arc<str>);

impl Area {
    /// The area in its one folded spelling.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// Whether `other` is this area or lies below it.
    pub fn covers(&self, other: &Area) -> bool {
        other.0.strip_prefix(&*self.0).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
    }

    /// Whether one of `areas` covers this one. An empty list means everywhere.
    pub fn is_within(&self, areas: &[Area]) -> bool {
        areas.is_empty() || areas.iter().any(|area| area.covers(self))
    }
}

/// Unicode's compatibility caseless form (definition D146), composed again for display.
fn fold(text: &str) -> String {
    if text.is_ascii() {
        return text.to_ascii_lowercase();
    }
    text.nfd().default_case_fold().nfkd().default_case_fold().nfkc().collect()
}

impl FromStr for Area {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let refuse = |why: &str| Err(Invalid::new("area", text, why));
        let too_long = || refuse(&format!("the limit is {MAX_BYTES} bytes"));
        if text.len() > 4 * MAX_BYTES {
            return too_long();
        }
        // Areas mostly come from other agents, already in their one spelling.
        let plain = |level: &str| {
            !level.is_empty()
                && level.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-' | b'_'))
        };
        if text.len() <= 2 * MAX_LEVELS && text.split('/').all(plain) {
            return Ok(Self(text.into()));
        }
        let folded = fold(text);
        let levels: Vec<&str> = folded.trim().trim_matches('/').split('/').map(str::trim).collect();
        if levels.iter().any(|level| level.is_empty()) {
            return refuse("write a path with no empty level, such as `aberdeen/city`");
        }
        if levels.len() > MAX_LEVELS {
            return refuse(&format!("the limit is {MAX_LEVELS} levels"));
        }
        let path = levels.join("/");
        if path.chars().any(char::is_control) {
            return refuse("it holds a control character");
        }
        if path.len() > MAX_BYTES { too_long() } else { Ok(Self(path.into())) }
    }
}

impl fmt::Display for Area {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

serde_as_text!(Area, "an area such as \"aberdeen/city\"", |area, serializer| serializer
    .serialize_str(&area.0));

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;

    fn area(text: &str) -> Area {
        text.parse().unwrap()
    }

    #[test]
    fn case_and_unicode_form_do_not_matter() {
        assert_eq!(area("Zu\u{308}rich/STRASSE"), area("zürich/Straße"));
        assert_eq!(area("ΟΔΟΣ"), area("οδος"));
        assert_eq!(area("/東京 / 港区/"), area("東京/港区"));
    }

    #[test]
    fn an_area_covers_whole_levels_only() {
        assert!(area("aberdeen").covers(&area("aberdeen/city")));
        assert!(!area("aberdeen").covers(&area("aberdeenshire")));
        assert!(!area("aberdeen/city").covers(&area("aberdeen")));
    }

    #[test]
    fn malformed_areas_are_refused() {
        for bad in ["", "/", "a//b", "a\u{1b}b", &"a/".repeat(17), &"x".repeat(257)] {
            assert!(bad.parse::<Area>().is_err(), "{bad:?}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 2000, ..Default::default() })]

        #[test]
        fn folding_twice_changes_nothing(text in "\\PC{1,12}") {
            if let Ok(once) = text.parse::<Area>() {
                prop_assert_eq!(area(once.as_str()), once);
            }
        }
    }
}
