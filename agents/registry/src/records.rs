//! The registry's SQLite file: members, offers and services.

use std::collections::BTreeMap;

use anyhow::Result;
use dssp_files::database::{Format, Json, json, parsed, rows};
use dssp_protocol::{
    Coverage,
    market::{Commitment, Service},
};
use dssp_schemas::{BuyerName, DomainName, Name, ServiceName};
use rusqlite::Connection;

/// `coverage` and `body` hold JSON. `contracts` is an index of the services' bodies.
/// `mirrored` is what a mirror knows of the parties, and `retired` has the names that were revoked.
const VERSION_1: &str = "
CREATE TABLE members (key TEXT PRIMARY KEY, party TEXT NOT NULL, role TEXT NOT NULL) WITHOUT ROWID;
CREATE TABLE mirrored (party TEXT PRIMARY KEY) WITHOUT ROWID;
CREATE TABLE retired (party TEXT PRIMARY KEY) WITHOUT ROWID;
CREATE TABLE offers (domain TEXT PRIMARY KEY, coverage TEXT NOT NULL);
CREATE TABLE services (buyer TEXT NOT NULL, name TEXT NOT NULL, body TEXT NOT NULL, PRIMARY KEY (buyer, name));
CREATE TABLE contracts (
    domain TEXT NOT NULL, buyer TEXT NOT NULL, service TEXT NOT NULL, id TEXT NOT NULL,
    PRIMARY KEY (domain, buyer, service)) WITHOUT ROWID;
";

pub(crate) const FORMAT: Format = Format {
    what: "a registry's store",
    application_id: i32::from_be_bytes(*b"DSSr"),
    migrations: &[VERSION_1],
};

pub(crate) type Offers = BTreeMap<DomainName, Coverage>;

pub(crate) fn offers(db: &Connection) -> Result<Offers> {
    let all =
        rows(db, "SELECT domain, coverage FROM offers", [], |row| Ok((parsed(row, 0)?, json(row, 1)?)))?;
    Ok(all.into_iter().collect())
}

pub(crate) fn put_offer(db: &Connection, domain: &DomainName, coverage: &Coverage) -> Result<()> {
    db.execute("INSERT OR REPLACE INTO offers VALUES (?, ?)", (domain.as_str(), Json(coverage)))?;
    Ok(())
}

pub(crate) fn services(db: &Connection, buyer: &BuyerName) -> Result<Vec<Service>> {
    Ok(rows(db, "SELECT body FROM services WHERE buyer = ? ORDER BY name", [buyer.as_str()], |row| {
        json(row, 0)
    })?)
}

/// Replaces a service, or with `None` removes it.
pub(crate) fn put_service(
    db: &Connection,
    buyer: &BuyerName,
    name: &ServiceName,
    service: Option<&Service>,
) -> Result<()> {
    let key = [buyer.as_str(), name.as_str()];
    db.execute("DELETE FROM services WHERE buyer = ? AND name = ?", key)?;
    db.execute("DELETE FROM contracts WHERE buyer = ? AND service = ?", key)?;
    if let Some(service) = service {
        db.execute("INSERT INTO services VALUES (?, ?, ?)", (key[0], key[1], Json(service)))?;
        for contract in &service.contracts {
            let row = [contract.domain.as_str(), key[0], key[1], contract.id.as_str()];
            db.execute("INSERT INTO contracts VALUES (?, ?, ?, ?)", row)?;
        }
    }
    Ok(())
}

/// The contracts that buyers have committed with a domain.
pub(crate) fn contracts(db: &Connection, domain: &str) -> Result<Vec<Commitment>> {
    let sql = "SELECT buyer, service, id FROM contracts WHERE domain = ? ORDER BY buyer";
    Ok(rows(db, sql, [domain], |row| Ok((parsed(row, 0)?, parsed(row, 1)?, parsed(row, 2)?)))?)
}

/// Removes all that a party has registered or agreed, and retires its name.
pub(crate) fn forget(db: &Connection, party: &Name) -> Result<()> {
    db.execute("INSERT OR IGNORE INTO retired VALUES (?)", [party.as_str()])?;
    db.execute("DELETE FROM offers WHERE domain = ?", [party.as_str()])?;
    db.execute("DELETE FROM services WHERE buyer = ?", [party.as_str()])?;
    db.execute("DELETE FROM contracts WHERE buyer = ?", [party.as_str()])?;
    for (buyer, ..) in contracts(db, party.as_str())? {
        for mut service in services(db, &buyer)? {
            if service.contracts.extract_if(.., |contract| contract.domain.as_str() == party.as_str()).count()
                > 0
            {
                service.version += 1;
                put_service(db, &buyer, &service.name, Some(&service))?;
            }
        }
    }
    Ok(())
}
