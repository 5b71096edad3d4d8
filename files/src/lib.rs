//! Internal to DSSP. What every role does with files: read a config, keep a secret, hold a lock,
//! and open a SQLite file that carries a format version.

pub mod config;
pub mod database;
pub mod text;
mod write;

pub use write::{Lock, create_directory, create_new, read_secret, replace, replace_unsynced};

/// "; did you mean `x`?" if one of `known` is close to `word`, and otherwise nothing.
pub fn suggestion<'a>(word: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    let word: String = word.chars().take(256).collect();
    (known.into_iter())
        .map(|candidate| (strsim::damerau_levenshtein(&word, candidate), candidate))
        .min()
        .filter(|(distance, _)| *distance <= 2 && *distance < word.len())
        .map_or_else(String::new, |(_, candidate)| format!("; did you mean `{candidate}`?"))
}
