//! Making and managing standing queries, on whichever scheduler owns them.

use std::time::Duration;

use dssp_broker::nats::LinkError;
use dssp_schemas::{
    Change, Code, Encoding, Error, Listing, Listings, Log, QueryId, ReadLog, ServiceName, Standing, decode,
    subject::{self, Action},
};
use serde::{Deserialize, de::DeserializeOwned};

use crate::Client;

const PATIENCE: Duration = Duration::from_secs(5);
/// A new stream first waits, for a limited time, to learn where each domain stands.
const PATIENCE_TO_MAKE: Duration = Duration::from_secs(20);

impl Client {
    /// `nobody` is the error if no scheduler listens on `subject`.
    async fn manage<T: DeserializeOwned>(
        &self,
        subject: String,
        payload: Vec<u8>,
        patience: Duration,
        nobody: Error,
    ) -> Result<T, Error> {
        #[derive(Deserialize)]
        struct Refusal {
            error: Error,
        }

        let exchange = async {
            self.connection
                .ask(&subject, self.connection.new_inbox(), payload.into(), self.trace)
                .await?
                .next()
                .await
        };
        match tokio::time::timeout(patience, exchange).await.unwrap_or(Err(LinkError::TimedOut)) {
            Ok(reply) if reply.is_no_responders() => Err(nobody),
            Ok(reply) => decode(reply.payload()).map_err(|why| {
                let malformed =
                    |_| Error::new(Code::NO_ANSWER, format_args!("the reply is malformed: {why}"));
                decode::<Refusal>(reply.payload()).map_or_else(malformed, |refusal| refusal.error)
            }),
            Err(error) => Err(crate::query::unanswered(error)),
        }
    }

    async fn ask_owner<T: DeserializeOwned>(
        &self,
        id: &QueryId,
        action: Action,
        payload: Vec<u8>,
    ) -> Result<T, Error> {
        let nobody = Error::new(
            Code::NOT_FOUND,
            format_args!("there is no standing query `{id}`, or its scheduler is down"),
        );
        self.manage(subject::standing(&self.buyer, id, action), payload, PATIENCE, nobody).await
    }

    pub async fn stand(&self, service: &ServiceName, standing: &Standing) -> Result<Listing, Error> {
        let (subject, payload) = (subject::stand(&self.buyer, service), Encoding::Json.encode(standing));
        self.manage(subject, payload, PATIENCE_TO_MAKE, self.no_scheduler()).await
    }

    pub async fn listings(&self) -> Result<Listings, Error> {
        self.manage(subject::listings(&self.buyer), Vec::new(), PATIENCE, self.no_scheduler()).await
    }

    pub async fn listing(&self, id: &QueryId) -> Result<Listing, Error> {
        self.ask_owner(id, Action::Get, Vec::new()).await
    }

    pub async fn change(&self, id: &QueryId, change: &Change) -> Result<Listing, Error> {
        self.ask_owner(id, Action::Change, Encoding::Json.encode(change)).await
    }

    pub async fn cancel_standing(&self, id: &QueryId) -> Result<Listing, Error> {
        self.ask_owner(id, Action::Cancel, Vec::new()).await
    }

    pub async fn log(&self, id: &QueryId, after: u64) -> Result<Log, Error> {
        let mut read = ReadLog::default();
        read.after = after;
        self.ask_owner(id, Action::Log, Encoding::Cbor.encode(&read)).await
    }
}
