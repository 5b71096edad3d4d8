//! TOML config files.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow};
use serde::de::DeserializeOwned;

/// A config whose relative paths are relative to its own file.
pub trait Config: DeserializeOwned {
    /// Makes every path absolute, given the file's directory, and checks the keys against each other.
    fn settle(&mut self, directory: &Path) -> Result<()>;
}

/// Reads and checks a config file.
pub fn load<T: Config>(path: &Path) -> Result<T> {
    let directory = std::path::absolute(crate::write::parent(path))?;
    parse(&crate::text::read(path)?, &directory).with_context(|| format!("in {}", path.display()))
}

/// Reads and checks a config as if from a file in `directory`.
pub fn parse<T: Config>(text: &str, directory: &Path) -> Result<T> {
    let mut config: T = toml::from_str(text).map_err(|error| {
        // The library's own rendering quotes the line, which in a misnamed key file is the secret.
        let before = error.span().and_then(|span| text.get(..span.start));
        let line =
            before.map_or_else(String::new, |text| format!("line {}: ", text.matches('\n').count() + 1));
        anyhow!("{line}{}{}", error.message(), hint(error.message()))
    })?;
    config.settle(directory)?;
    Ok(config)
}

/// Finds the key that was meant in serde's "unknown field `a`, expected one of `b`, `c`".
fn hint(message: &str) -> String {
    let mut quoted = message.split('`').skip(1).step_by(2);
    match quoted.next() {
        Some(word) if message.starts_with("unknown") => crate::suggestion(word, quoted),
        _ if message.contains("socket address") => {
            "; write an IP address and a port, such as 127.0.0.1:8080".to_owned()
        }
        _ => String::new(),
    }
}

/// Makes `path` absolute.
pub fn anchor(directory: &Path, path: &mut PathBuf) {
    *path = directory.join(&*path);
}

/// Makes each of `paths` that is set absolute.
pub fn anchor_all<const N: usize>(directory: &Path, paths: [&mut Option<PathBuf>; N]) {
    paths.into_iter().flatten().for_each(|path| anchor(directory, path));
}

/// `text` as a TOML string, quoted and escaped.
pub fn quote(text: impl ToString) -> String {
    toml::Value::String(text.to_string()).to_string()
}

/// The user's own directory for DSSP: `$variable/dssp`, or else `~/fallback/dssp`.
pub fn user_directory(variable: &str, fallback: &str) -> Result<PathBuf> {
    let chosen = std::env::var_os(variable).map(PathBuf::from).filter(|path| path.is_absolute());
    let base = chosen.or_else(|| Some(std::env::home_dir()?.join(fallback)));
    Ok(base.with_context(|| format!("there is no home directory; set {variable}"))?.join("dssp"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(Debug, serde::Deserialize)]
    #[serde(deny_unknown_fields)]
    struct Example {
        store: PathBuf,
    }

    impl Config for Example {
        fn settle(&mut self, directory: &Path) -> Result<()> {
            anchor(directory, &mut self.store);
            Ok(())
        }
    }

    #[test]
    fn a_misspelt_key_is_named_with_its_line_and_the_likely_one() {
        let message = parse::<Example>("\nstroe = 'a'", Path::new("/")).unwrap_err().to_string();
        assert!(message.starts_with("line 2: unknown field `stroe`"), "{message}");
        assert!(message.ends_with("did you mean `store`?"), "{message}");
    }

    #[test]
    fn quoted_text_stays_one_value() {
        let nasty = "a\"\nother = '''\\";
        let config: Example = parse(&format!("store = {}", quote(nasty)), Path::new("/etc")).unwrap();
        assert_eq!(config.store, Path::new("/etc").join(nasty));
    }
}
