//! MQTT users: hashed passwords, and the topics that each may write and read.

use std::{collections::BTreeMap, num::NonZeroU32, path::Path};

use anyhow::{Context, Result, ensure};
use base64::{Engine, prelude::BASE64_STANDARD_NO_PAD as BASE64};
use dssp_files::Lock;
use dssp_protocol::TopicFilter;
use ring::pbkdf2::{self, PBKDF2_HMAC_SHA256};
use serde::{Deserialize, Serialize};

const FORMAT: u32 = 1;
const SCHEME: &str = "pbkdf2-sha256";
/// As many as lets a Raspberry Pi take a few dozen sensors back within seconds of a restart.
const ROUNDS: NonZeroU32 = NonZeroU32::new(100_000).expect("not zero");

#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Account {
    password: String,
    #[serde(default)]
    publish: Vec<TopicFilter>,
    #[serde(default)]
    subscribe: Vec<TopicFilter>,
}

impl Account {
    /// Slow by design.
    pub(super) fn accepts(&self, password: &str) -> bool {
        let [SCHEME, rounds, salt, hash] = self.password.split('$').collect::<Vec<_>>()[..] else {
            return false;
        };
        let (Ok(rounds), Ok(salt), Ok(hash)) = (rounds.parse(), BASE64.decode(salt), BASE64.decode(hash))
        else {
            return false;
        };
        pbkdf2::verify(PBKDF2_HMAC_SHA256, rounds, &salt, password.as_bytes(), &hash).is_ok()
    }
}

/// What a connection may do.
pub(super) enum Rights {
    Anonymous,
    User(String, Account),
}

impl Rights {
    pub(super) fn user(&self) -> &str {
        match self {
            Self::Anonymous => "",
            Self::User(name, _) => name,
        }
    }

    fn allows(&self, test: impl Fn(&Account) -> bool) -> bool {
        match self {
            Self::Anonymous => true,
            Self::User(_, account) => test(account),
        }
    }

    pub(super) fn may_write(&self, topic: &str) -> bool {
        self.allows(|account| account.publish.iter().any(|filter| filter.matches(topic)))
    }

    pub(super) fn may_read(&self, topic: &str) -> bool {
        self.allows(|account| account.subscribe.iter().any(|filter| filter.matches(topic)))
    }

    /// A wide subscription is granted, and then given only what `may_read` allows.
    pub(super) fn may_subscribe(&self, asked: &TopicFilter) -> bool {
        self.allows(|account| account.subscribe.iter().any(|filter| filter.overlaps(asked)))
    }
}

/// The contents of a users file.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Users {
    format: u32,
    #[serde(default)]
    users: BTreeMap<String, Account>,
}

impl Users {
    /// `None` if there is no such file.
    pub fn load(path: &Path) -> Result<Option<Self>> {
        if !path.try_exists()? {
            return Ok(None);
        }
        let read = || {
            // The library's full error would quote a hash.
            let brief = |error: toml::de::Error| anyhow::anyhow!("{}", error.message());
            let table: toml::Table = toml::from_str(&dssp_files::read_secret(path)?).map_err(brief)?;
            let format =
                table.get("format").and_then(toml::Value::as_integer).context("it has no `format`")?;
            ensure!(format <= FORMAT.into(), "its format is {format}; use a newer dssp");
            table.try_into().map_err(brief)
        };
        read().map(Some).with_context(|| format!("cannot read the MQTT users in {}", path.display()))
    }

    /// Changes the file. A running edge takes the change up within a second.
    pub fn edit(path: &Path, change: impl FnOnce(&mut Self) -> Result<()>) -> Result<()> {
        let _lock = Lock::take(path)?;
        let mut users = Self::load(path)?.unwrap_or(Self { format: FORMAT, users: BTreeMap::new() });
        change(&mut users)?;
        dssp_files::replace(path, toml::to_string(&users)?)
    }

    /// Adds or replaces a user.
    pub fn set(
        &mut self,
        name: &str,
        password: &str,
        publish: Vec<TopicFilter>,
        subscribe: Vec<TopicFilter>,
    ) -> Result<()> {
        ensure!(
            (1..=128).contains(&name.len()) && !name.contains(char::is_control),
            "a user name has 1 to 128 bytes"
        );
        ensure!((1..=1024).contains(&password.len()), "a password has 1 to 1,024 bytes");
        let (salt, mut hash) = (crate::random_bytes::<16>()?, [0; 32]);
        pbkdf2::derive(PBKDF2_HMAC_SHA256, ROUNDS, &salt, password.as_bytes(), &mut hash);
        let password = format!("{SCHEME}${ROUNDS}${}${}", BASE64.encode(salt), BASE64.encode(hash));
        self.users.insert(name.to_owned(), Account { password, publish, subscribe });
        Ok(())
    }

    pub fn remove(&mut self, name: &str) -> Result<()> {
        self.users.remove(name).map(drop).with_context(|| format!("there is no user {name:?}"))
    }

    /// Each user, with what it may publish to and subscribe to.
    pub fn list(&self) -> impl Iterator<Item = (&str, &[TopicFilter], &[TopicFilter])> {
        self.users.iter().map(|(name, account)| (&**name, &*account.publish, &*account.subscribe))
    }

    pub(super) fn get(&self, name: &str) -> Option<&Account> {
        self.users.get(name)
    }
}
