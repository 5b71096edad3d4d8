//! Counts tasks under each contract, by UTC day, on whichever side runs it.

use std::collections::HashMap;

use anyhow::Result;
use dssp_files::database::{parsed, rows};
use dssp_protocol::market::{Contract, Counts, Usage};
use dssp_schemas::{BuyerName, DomainName, ServiceName, Time};
use parking_lot::Mutex;
use rusqlite::Connection;

const DAY: i64 = 86_400_000_000;

type Line = (i64, BuyerName, ServiceName, DomainName, String);

/// Counts in memory, until its owner saves them to the `usage` table of its store.
#[derive(Default)]
pub struct Meter(Mutex<HashMap<Line, Counts>>);

impl Meter {
    fn add(&self, contract: &Contract, counts: Counts) {
        let Contract { buyer, service, domain, currency, .. } = contract;
        let line =
            (Time::now().micros() / DAY, buyer.clone(), service.clone(), domain.clone(), currency.clone());
        *self.0.lock().entry(line).or_default() += counts;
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
    pub fn save(&self, db: &mut Connection) -> Result<()> {
        let lines = std::mem::take(&mut *self.0.lock());
        if lines.is_empty() {
            return Ok(());
        }
        write(db, &lines).inspect_err(|_| {
            let mut kept = self.0.lock();
            lines.into_iter().for_each(|(line, counts)| *kept.entry(line).or_default() += counts);
        })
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
