//! Counts tasks under each contract, by UTC day, on whichever side runs it.

use std::{collections::HashMap, sync::Arc, time::Duration};

use anyhow::Result;
use dssp_broker::{SharedStore, Trouble};
use dssp_files::database::{parsed, rows};
use dssp_protocol::market::{Contract, Counts, Usage};
use dssp_schemas::{BuyerName, DomainName, ServiceName, Time};
use parking_lot::Mutex;
use rusqlite::Connection;

const DAY: i64 = 86_400_000_000;

type Line = (i64, BuyerName, ServiceName, DomainName, String);

/// Counts in memory, and saves to the `usage` table of its owner's store.
#[derive(Clone)]
pub struct Meter {
    unsaved: Arc<Mutex<HashMap<Line, Counts>>>,
    store: SharedStore,
}

impl Meter {
    pub fn new(store: SharedStore) -> Self {
        Self { unsaved: Arc::default(), store }
    }

    fn add(&self, contract: &Contract, counts: Counts) {
        let Contract { buyer, service, domain, currency, .. } = contract;
        let line =
            (Time::now().micros() / DAY, buyer.clone(), service.clone(), domain.clone(), currency.clone());
        *self.unsaved.lock().entry(line).or_default() += counts;
    }

    /// A task that the domain took on. It is charged for however it ends.
    pub fn served(&self, contract: &Contract, readings: u64, met: bool) {
        self.add(
            contract,
            Counts { tasks: 1, refused: 0, readings, met: met.into(), cost: contract.price / 1000.0 },
        );
    }

    pub fn refused(&self, contract: &Contract) {
        self.add(contract, Counts { refused: 1, ..Counts::default() });
    }

    /// Moves the counts to the store. If that fails, they stay for the next time.
    pub async fn save(&self) -> Result<()> {
        let unsaved = self.unsaved.clone();
        let save = move |db: &mut Connection| {
            let lines = std::mem::take(&mut *unsaved.lock());
            let written = if lines.is_empty() { Ok(()) } else { write(db, &lines) };
            written.inspect_err(|_| {
                let mut kept = unsaved.lock();
                lines.into_iter().for_each(|(line, counts)| *kept.entry(line).or_default() += counts);
            })
        };
        self.store.with(save).await
    }

    /// Saves every second.
    pub async fn keep(self) {
        let mut trouble = Trouble::default();
        loop {
            tokio::time::sleep(Duration::from_secs(1)).await;
            trouble.check(self.save().await);
        }
    }

    /// As [`totals`], up to this moment.
    pub async fn read(&self, buyer: Option<BuyerName>, since: Option<Time>) -> Result<Vec<Usage>> {
        self.save().await?;
        self.store.with(move |db| totals(db, buyer.as_ref(), since)).await
    }
}

fn write(db: &mut Connection, lines: &HashMap<Line, Counts>) -> Result<()> {
    let change = db.transaction()?;
    for ((day, buyer, service, domain, currency), Counts { tasks, refused, readings, met, cost }) in lines {
        // `readings` is a peer's word, so it is kept as a float, which cannot overflow.
        let readings = *readings as f64;
        change.execute(
            "INSERT INTO usage VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?) ON CONFLICT DO UPDATE SET
             tasks = tasks + excluded.tasks, refused = refused + excluded.refused,
             readings = readings + excluded.readings, met = met + excluded.met, cost = cost + excluded.cost",
            (
                day,
                buyer.as_str(),
                service.as_str(),
                domain.as_str(),
                currency,
                tasks,
                refused,
                readings,
                met,
                cost,
            ),
        )?;
    }
    Ok(change.commit()?)
}

/// The saved totals from the start of the UTC day of `since`, for one buyer or all.
pub fn totals(db: &Connection, buyer: Option<&BuyerName>, since: Option<Time>) -> Result<Vec<Usage>> {
    let sql = "SELECT buyer, service, domain, currency, sum(tasks), sum(refused), total(readings), sum(met), total(cost)
               FROM usage WHERE day >= ?1 AND (?2 IS NULL OR buyer = ?2) GROUP BY 1, 2, 3, 4 ORDER BY 1, 2, 3, 4";
    let parameters = (since.map_or(0, |time| time.micros() / DAY), buyer.map(BuyerName::as_str));
    Ok(rows(db, sql, parameters, |row| {
        let readings = row.get::<_, f64>(6)? as u64;
        let counts = Counts {
            tasks: row.get(4)?,
            refused: row.get(5)?,
            readings,
            met: row.get(7)?,
            cost: row.get(8)?,
        };
        Ok(Usage {
            buyer: parsed(row, 0)?,
            service: parsed(row, 1)?,
            domain: parsed(row, 2)?,
            currency: row.get(3)?,
            counts,
        })
    })?)
}
