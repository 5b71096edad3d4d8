//! A desk for each buyer in the book, each on a connection of its own.

use std::{collections::HashMap, sync::Arc, time::Duration};

use dssp_broker::nats::Lanes;
use dssp_protocol::subject::Channel;
use dssp_scatter::Desk;
use dssp_schemas::BuyerName;
use tokio::{
    sync::{Notify, watch},
    task::JoinSet,
};
use tokio_util::sync::CancellationToken;
use tracing::Instrument;

use crate::{Shared, task::Counter};

/// One buyer's tasks beyond this many at once are refused as overloaded.
const MAX_TASKS: usize = 1024;

pub(crate) struct Buyers {
    lanes: Lanes,
    book_changed: Notify,
    listening: watch::Sender<Vec<BuyerName>>,
}

impl Buyers {
    pub(crate) fn new(lanes: Lanes) -> Self {
        Self { lanes, book_changed: Notify::new(), listening: watch::Sender::default() }
    }

    /// Opens and closes desks to match the book.
    pub(crate) fn review(&self) {
        self.book_changed.notify_one();
    }

    /// Waits a moment for a buyer's desk to open, so that its first task finds it.
    pub(crate) async fn opened(&self, buyer: &BuyerName) {
        self.review();
        let mut listening = self.listening.subscribe();
        let _ =
            tokio::time::timeout(Duration::from_secs(2), listening.wait_for(|all| all.contains(buyer))).await;
    }
}

pub(crate) async fn serve(shared: Arc<Shared>, stopping: CancellationToken) {
    let (mut desks, mut running) = (HashMap::new(), JoinSet::new());
    loop {
        let buyers = shared.book.buyers();
        desks.retain(|buyer, _| buyers.contains(buyer));
        shared.buyers.listening.send_modify(|all| all.retain(|buyer| buyers.contains(buyer)));
        for buyer in buyers {
            desks.entry(buyer.clone()).or_insert_with(|| {
                let closing = stopping.child_token();
                running.spawn(desk(shared.clone(), buyer, closing.clone()).in_current_span());
                closing.drop_guard()
            });
        }
        while running.try_join_next().is_some() {}
        if stopping.run_until_cancelled(shared.buyers.book_changed.notified()).await.is_none() {
            break;
        }
    }
    while running.join_next().await.is_some() {}
}

async fn desk(shared: Arc<Shared>, buyer: BuyerName, closing: CancellationToken) {
    let desk = Desk {
        channel: Channel::federation(&buyer, &shared.config.name),
        handler: Arc::new(Counter::new(shared.clone(), buyer.clone())),
        coverage: shared.roster.coverage.subscribe(),
        max_calls: MAX_TASKS,
    };
    let mut seat = shared.buyers.lanes.seat();
    while let Some(connection) = closing.run_until_cancelled(seat.connection()).await {
        let note = |all: &mut Vec<BuyerName>| all.extend((!all.contains(&buyer)).then(|| buyer.clone()));
        desk.serve(&connection, &closing, || shared.buyers.listening.send_modify(note)).await;
    }
}
