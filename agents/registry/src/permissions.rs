//! What each role may publish and subscribe to on the federation's bus.
//!
//! In every subject that a party may subscribe to, its own name comes before any wildcard: the
//! server lets whoever may subscribe to `a.*` subscribe to `a.>` as well.

use std::{fmt, str::FromStr};

use dssp_broker::nats::{PublicKey, User, members::Member};
use dssp_protocol::subject::{self, Channel};
use dssp_schemas::{BuyerName, Name, subject as apps};

pub(crate) const REGISTRY: &str = "registry";

/// What a key is for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Role {
    /// A buyer's apps and commands.
    Buyer,
    /// One of a buyer's schedulers.
    Scheduler,
    Domain,
    Mirror,
}

impl Role {
    /// The role of the party that holds such a key.
    pub(crate) fn party(self) -> Self {
        if self == Self::Scheduler { Self::Buyer } else { self }
    }
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Buyer => "buyer",
            Self::Scheduler => "scheduler",
            Self::Domain => "domain",
            Self::Mirror => "mirror",
        })
    }
}

impl FromStr for Role {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let all = [Self::Buyer, Self::Scheduler, Self::Domain, Self::Mirror];
        all.into_iter().find(|role| role.to_string() == text).ok_or("use buyer, scheduler, domain or mirror")
    }
}

/// What a role may publish to and subscribe to, beside its own inbox.
fn allowed(role: Role, party: &Name, inboxes: &[String]) -> (Vec<String>, Vec<String>) {
    let buyer = &BuyerName::from(party);
    let (read, write) = (subject::registry_read(party), subject::registry_write(party));
    let asking = || {
        [
            subject::queries(buyer),
            subject::cancellations(buyer),
            subject::chunks(buyer) + ".*.*.*",
            subject::usage(buyer),
            subject::stands(buyer),
            apps::listings(buyer),
            subject::standing(buyer, "*"),
        ]
    };
    let results = format!("dssp.v1.result.{buyer}.>");
    match role {
        Role::Buyer => (
            asking()
                .into_iter()
                .chain([subject::deal("*", buyer), read, write, subject::mirror(party)])
                .collect(),
            vec![results, subject::quotes(buyer, "*.*")],
        ),
        Role::Scheduler => {
            let channel = Channel::federation(buyer, "*");
            // Its HTTP API is an app of the buyer, so it asks as well as answers.
            let both = || asking().into_iter().chain([results.clone(), subject::owned(buyer)]);
            let heard = [channel.all_answers(), channel.presence, subject::changed(party)];
            (both().chain([channel.work, channel.flow, read]).collect(), both().chain(heard).collect())
        }
        Role::Domain => {
            let channel = Channel::federation("*", party);
            (
                vec![
                    channel.all_answers(),
                    channel.presence,
                    subject::quotes("*", format_args!("{party}.*")),
                    read,
                    write,
                ],
                vec![channel.work, channel.flow, subject::deal(party, "*"), subject::changed(party)],
            )
        }
        Role::Mirror => ([&[read], inboxes].concat(), vec![subject::mirror("*")]),
    }
}

pub(crate) fn users(registry: &PublicKey, members: &[Member]) -> Vec<User> {
    let known = || members.iter().filter_map(|member| Some((member.role.parse::<Role>().ok()?, member)));
    let inbox = |(_, member): (Role, &Member)| format!("{}.>", apps::inbox(&member.party));
    let buyers: Vec<String> = known().filter(|(role, _)| *role == Role::Buyer).map(inbox).collect();
    let everyone = known().map(inbox).chain([subject::changed("*")]).collect();
    let own = REGISTRY
        .parse()
        .map(|name| User::new(&name, registry.clone(), everyone, vec![subject::registry("*")]));
    let others = known().map(|(role, member)| {
        let (publish, subscribe) = allowed(role, &member.party, &buyers);
        User::new(&member.party, member.key.clone(), publish, subscribe)
    });
    own.into_iter().chain(others).collect()
}
