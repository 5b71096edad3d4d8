//! A party's nkey. Only the public half ever leaves its file.

use std::{fmt, path::Path, str::FromStr, sync::Arc};

use anyhow::{Result, anyhow};
use nkeys::{KeyPair, KeyPairType};

/// A secret key. It has no `Debug`, so that it cannot reach a log.
#[derive(Clone)]
pub struct Key(Arc<KeyPair>);

impl Key {
    pub fn generate() -> Self {
        Self(Arc::new(KeyPair::new_user()))
    }

    pub fn load(path: &Path) -> Result<Self> {
        let pair = KeyPair::from_seed(&dssp_files::read_secret(path)?).ok();
        (pair.filter(|pair| pair.key_pair_type() == KeyPairType::User).map(|pair| Self(Arc::new(pair))))
            .ok_or_else(|| {
                anyhow!("{} does not hold an nkey user seed, which starts with SU", path.display())
            })
    }

    /// Reads the key at `path`, making it first if there is none.
    pub fn load_or_create(path: &Path) -> Result<Self> {
        if !path.exists() {
            // No line end: some stock clients read the file as it is.
            dssp_files::create_new(path, Self::generate().0.seed()?)?;
        }
        Self::load(path)
    }

    pub fn public(&self) -> PublicKey {
        PublicKey(self.0.public_key())
    }

    pub(super) fn sign(&self, nonce: &[u8]) -> Option<Vec<u8>> {
        self.0.sign(nonce).ok()
    }
}

/// The half of a key that its owner hands to an operator.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct PublicKey(String);

/// Does not quote the text, which may be a secret pasted by mistake.
#[derive(Debug, thiserror::Error)]
pub enum BadKey {
    #[error(
        "that is a secret seed, which must stay with its owner; give the public key, which starts with U"
    )]
    Secret,
    #[error("that is not a public user key: 56 letters and digits that start with U, as `init` prints them")]
    Malformed,
}

impl FromStr for PublicKey {
    type Err = BadKey;

    fn from_str(text: &str) -> Result<Self, BadKey> {
        let text = text.trim();
        if text.starts_with("SU") {
            return Err(BadKey::Secret);
        }
        match (text.len() == 56).then(|| KeyPair::from_public_key(text)) {
            Some(Ok(pair)) if pair.key_pair_type() == KeyPairType::User => Ok(Self(pair.public_key())),
            _ => Err(BadKey::Malformed),
        }
    }
}

impl fmt::Display for PublicKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}
