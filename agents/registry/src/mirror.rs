//! Keeps a mirror's store in step with the registry.

use std::{sync::Arc, time::Duration};

use anyhow::Result;
use dssp_broker::{
    Trouble,
    nats::{Bus, Connection},
};
use dssp_protocol::{
    market::{Request, Response},
    subject,
};

use crate::{records, serve::Directory};

const POLL: Duration = Duration::from_secs(2);

pub(crate) async fn follow(directory: Arc<Directory>, bus: Bus) {
    let (mut trouble, mut known) = (Trouble::default(), None);
    loop {
        let connection = bus.connect_patiently().await;
        while !connection.is_closed() {
            match copy(&directory, &bus, &connection, &mut known).await {
                Ok(()) => trouble.clear("the registry is back"),
                Err(error) => trouble.report(format_args!("{error:#}; serving the last copy")),
            }
            tokio::time::sleep(POLL).await;
        }
    }
}

async fn copy(
    directory: &Directory,
    bus: &Bus,
    connection: &Connection,
    known: &mut Option<u64>,
) -> Result<()> {
    let response = connection
        .ask_registry(&subject::registry_read(bus.party()), &Request::Snapshot { known: *known })
        .await?;
    let Response::Snapshot { revision, parties, offers } = response else { return Ok(()) };
    let count = offers.len();
    let replace = move |db: &mut rusqlite::Connection| {
        let change = db.transaction()?;
        change.execute_batch("DELETE FROM mirrored; DELETE FROM offers")?;
        for party in &parties {
            change.execute("INSERT INTO mirrored VALUES (?)", [party.as_str()])?;
        }
        offers.iter().try_for_each(|(domain, coverage)| records::put_offer(&change, domain, coverage))?;
        Ok(change.commit()?)
    };
    directory.store.with(replace).await?;
    directory.rewritten.notify_one();
    tracing::info!("copied the offers of {count} domains");
    *known = Some(revision);
    Ok(())
}
