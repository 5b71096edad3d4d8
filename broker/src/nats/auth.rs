//! The `authorization` block of a nats-server config: allow-lists, and nothing by default.

use std::fmt::Write;

use dssp_schemas::{Name, subject};

use super::{Key, PublicKey};

/// One key, and all that it may do.
#[derive(Debug, Clone, PartialEq)]
pub struct User {
    key: PublicKey,
    publish: Vec<String>,
    subscribe: Vec<String>,
}

impl User {
    /// Beside what is listed, a party may use its own inbox. So no list is empty, which to the
    /// server would mean "everything".
    pub fn new(party: &Name, key: PublicKey, mut publish: Vec<String>, mut subscribe: Vec<String>) -> Self {
        let inbox = format!("{}.>", subject::inbox(party));
        publish.push(inbox.clone());
        subscribe.push(inbox);
        Self { key, publish, subscribe }
    }
}

/// `text` as a string in a nats-server config.
pub(super) fn quoted(text: &str) -> String {
    let mut out = String::from('"');
    for c in text.chars() {
        match c {
            '"' | '\\' => out.extend(['\\', c]),
            _ if c.is_ascii_control() => out += &format!("\\x{:02x}", c as u8),
            _ => out.push(c),
        }
    }
    out + "\""
}

/// The block that admits exactly `users`.
pub fn authorization(users: &[User]) -> String {
    let list = |subjects: &[String]| subjects.iter().map(|one| quoted(one)).collect::<Vec<_>>().join(", ");
    let mut text = String::from(
        "authorization {\n  timeout: 10\n  \
         default_permissions { publish { deny: [\">\"] }, subscribe { deny: [\">\"] } }\n  users: [\n",
    );
    for User { key, publish, subscribe } in users {
        let _ = writeln!(
            text,
            "    {{ nkey: {key}, permissions {{\n      publish {{ allow: [{}] }}\n      \
             subscribe {{ allow: [{}] }}\n    }} }}",
            list(publish),
            list(subscribe)
        );
    }
    if users.is_empty() {
        // An empty list would admit anyone. Nobody has this key.
        let _ = writeln!(text, "    {{ nkey: {} }}", Key::generate().public());
    }
    text + "  ]\n}\n"
}
