//! The NATS subjects that a buyer's apps use.

use crate::{BuyerName, Name, QueryId, ServiceName};

/// Where a query is sent.
pub fn query(buyer: &BuyerName, service: &ServiceName) -> String {
    format!("dssp.v1.query.{buyer}.{service}")
}

/// Where the result of a query with no reply subject appears.
pub fn result(buyer: &BuyerName, service: &ServiceName, id: &QueryId) -> String {
    format!("dssp.v1.result.{buyer}.{service}.{id}")
}

/// A subscription to the results of one service, or of all.
pub fn results(buyer: &BuyerName, service: Option<&ServiceName>) -> String {
    format!("dssp.v1.result.{buyer}.{}.*", service.map_or("*", ServiceName::as_str))
}

/// Where an empty message stops a running query.
pub fn cancel(buyer: &BuyerName, id: &QueryId) -> String {
    format!("dssp.v1.cancel.{buyer}.{id}")
}

/// Where a [`Standing`](crate::Standing) query is sent. The reply is its [`Listing`](crate::Listing).
pub fn stand(buyer: &BuyerName, service: &ServiceName) -> String {
    format!("dssp.v1.stand.{buyer}.{service}")
}

/// Where an empty request gets the buyer's [`Listings`](crate::Listings).
pub fn listings(buyer: &BuyerName) -> String {
    format!("dssp.v1.standing.{buyer}")
}

/// What can be asked of a standing query.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Action {
    /// An empty request gets its [`Listing`](crate::Listing).
    Get,
    /// A [`Change`](crate::Change) gets its new listing.
    Change,
    /// An empty request ends it, and gets its last listing.
    Cancel,
    /// A [`ReadLog`](crate::ReadLog) gets a part of its [`Log`](crate::Log).
    Log,
}

/// Where one standing query is managed. Only the scheduler that owns it listens there.
pub fn standing(buyer: &BuyerName, id: &QueryId, action: Action) -> String {
    let action = match action {
        Action::Get => "get",
        Action::Change => "change",
        Action::Cancel => "cancel",
        Action::Log => "log",
    };
    format!("dssp.v1.standing.{buyer}.{id}.{action}")
}

/// The inbox prefix that a party must connect with.
pub fn inbox(party: &Name) -> String {
    format!("_INBOX_{party}")
}

/// Whether `reply` is a plain subject in `party`'s own inbox. The NATS server does not check this.
pub fn is_own_inbox(party: &Name, reply: &str) -> bool {
    let plain = |token: &str| !token.is_empty() && token != "*" && token != ">";
    (reply.strip_prefix("_INBOX_"))
        .and_then(|rest| rest.strip_prefix(party.as_str())?.strip_prefix('.'))
        .is_some_and(|rest| {
            rest.len() <= 256
                && rest.bytes().all(|byte| byte.is_ascii_graphic())
                && rest.split('.').all(plain)
        })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_partys_own_inbox_is_a_reply_subject() {
        let acme = "acme".parse().unwrap();
        assert!(is_own_inbox(&acme, "_INBOX_acme.k3.1"));
        for bad in ["_INBOX_acme2.x", "_INBOX_acme", "_INBOX_acme.", "_INBOX_acme.>", "_INBOX.x", "dssp.v1.x"]
        {
            assert!(!is_own_inbox(&acme, bad), "{bad}");
        }
    }
}
