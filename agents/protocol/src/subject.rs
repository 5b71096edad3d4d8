//! The subjects that agents use. A party's name is a token of each, so the server vouches for it.

use std::fmt::Display;

use dssp_schemas::{BuyerName, DomainName, Name, ServiceName};

/// The subjects between one caller and one callee, at either tier.
#[derive(Debug, Clone)]
pub struct Channel {
    /// What the callee subscribes to for work.
    pub work: String,
    /// Answers go to `<answers>.<caller>.<call>`.
    pub answers: String,
    /// From callers: credit, cancellation and greetings.
    pub flow: String,
    /// From the callee: heartbeats and coverage.
    pub presence: String,
}

impl Channel {
    /// Between a buyer's schedulers and a domain's gateway. `*` stands for any party.
    pub fn federation(buyer: impl Display, domain: impl Display) -> Self {
        Self {
            work: format!("dssp.v1.task.{domain}.{buyer}.*"),
            answers: format!("dssp.v1.answer.{buyer}.{domain}"),
            flow: format!("dssp.v1.flow.{domain}.{buyer}"),
            presence: format!("dssp.v1.presence.{buyer}.{domain}"),
        }
    }

    /// Between a gateway and one of its edges. `*` stands for any edge.
    pub fn domain(edge: impl Display) -> Self {
        Self {
            work: format!("dssp.v1.subtask.{edge}"),
            answers: format!("dssp.v1.partial.{edge}"),
            flow: format!("dssp.v1.flow.{edge}"),
            presence: format!("dssp.v1.presence.{edge}"),
        }
    }

    /// Matches every answer.
    pub fn all_answers(&self) -> String {
        format!("{}.*.*", self.answers)
    }

    /// Whether `reply` is one of this channel's answer subjects.
    pub fn is_answer(&self, reply: &str) -> bool {
        has_tokens(reply, &self.answers, 2)
    }
}

/// Whether `subject` is `prefix` and then exactly `count` plain tokens.
pub fn has_tokens(subject: &str, prefix: &str, count: usize) -> bool {
    let plain = |token: &str| {
        (1..=64).contains(&token.len())
            && token.bytes().all(|b| b.is_ascii_alphanumeric() || b"_-".contains(&b))
    };
    (subject.strip_prefix(prefix).and_then(|rest| rest.strip_prefix('.')))
        .is_some_and(|rest| rest.split('.').count() == count && rest.split('.').all(plain))
}

/// The last token of a subject.
pub fn last_token(subject: &str) -> &str {
    subject.rsplit('.').next().unwrap_or_default()
}

pub fn task(domain: &DomainName, buyer: &BuyerName, service: &ServiceName) -> String {
    format!("dssp.v1.task.{domain}.{buyer}.{service}")
}

/// A buyer's queries, for every service.
pub fn queries(buyer: &BuyerName) -> String {
    format!("dssp.v1.query.{buyer}.*")
}

/// A buyer's cancellations, for every query.
pub fn cancellations(buyer: &BuyerName) -> String {
    format!("dssp.v1.cancel.{buyer}.*")
}

/// Where a buyer's standing queries are made, for every service.
pub fn stands(buyer: &BuyerName) -> String {
    format!("dssp.v1.stand.{buyer}.*")
}

/// All that is asked of one standing query. `*` stands for any.
pub fn standing(buyer: &BuyerName, id: impl Display) -> String {
    format!("dssp.v1.standing.{buyer}.{id}.*")
}

/// Where a buyer's schedulers tell each other which standing queries they own.
pub fn owned(buyer: &BuyerName) -> String {
    format!("dssp.v1.owned.{buyer}")
}

/// The chunks of large results are at `<prefix>.<scheduler>.<result>.<number>`.
pub fn chunks(buyer: &BuyerName) -> String {
    format!("dssp.v1.chunk.{buyer}")
}

/// Where every scheduler of a buyer answers with its meter.
pub fn usage(buyer: &BuyerName) -> String {
    format!("dssp.v1.usage.{buyer}")
}

/// Where the registry tells a party that its services or contracts have changed.
pub fn changed(party: impl Display) -> String {
    format!("dssp.v1.changed.{party}")
}

/// Where a buyer negotiates with a domain.
pub fn deal(domain: impl Display, buyer: impl Display) -> String {
    format!("dssp.v1.deal.{domain}.{buyer}")
}

/// The prefix of a domain's replies in a negotiation. No domain may write to a buyer's inbox.
pub fn quotes(buyer: impl Display, domain: impl Display) -> String {
    format!("dssp.v1.quote.{buyer}.{domain}")
}

/// All that a party sends the registry.
pub fn registry(party: impl Display) -> String {
    format!("dssp.v1.registry.{party}.*")
}

/// Where a party asks the registry without changing it.
pub fn registry_read(party: &Name) -> String {
    format!("dssp.v1.registry.{party}.read")
}

/// Where a party changes its own records in the registry.
pub fn registry_write(party: &Name) -> String {
    format!("dssp.v1.registry.{party}.write")
}

/// Where a party asks the mirrors when the registry is down.
pub fn mirror(party: impl Display) -> String {
    format!("dssp.v1.mirror.{party}")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reply_cannot_be_steered_out_of_its_channel() {
        let channel = Channel::federation("acme", "city");
        assert!(channel.is_answer("dssp.v1.answer.acme.city.s1.7"));
        for bad in [
            "dssp.v1.answer.rival.city.s1.7",
            "dssp.v1.answer.acme.city2.s1.7",
            "dssp.v1.answer.acme.city.s1.>",
            "dssp.v1.answer.acme.city.s1",
            "_INBOX_rival.a.b",
        ] {
            assert!(!channel.is_answer(bad), "{bad}");
        }
    }
}
