//! What the registry's operator does, whether or not the registry is running.

use anyhow::{Result, bail, ensure};
use dssp_broker::nats::{
    BusConfig, Key, PublicKey, authorization,
    members::{self, Member},
};
use dssp_schemas::Name;
use rusqlite::Connection;

use crate::{
    RegistryConfig, Role,
    permissions::{self, REGISTRY},
    records::{self, FORMAT},
};

/// Who the registry is on the bus.
pub(crate) fn identity(config: &RegistryConfig) -> Result<(Name, Key)> {
    // The bus and the registry may start together, and must not each make a key.
    let path = config.store.with_extension("nk");
    Ok((REGISTRY.parse()?, Key::load_or_create(&path).or_else(|_| Key::load_or_create(&path))?))
}

pub struct Admin<'a> {
    config: &'a RegistryConfig,
    db: Connection,
}

impl<'a> Admin<'a> {
    pub fn open(config: &'a RegistryConfig) -> Result<Self> {
        ensure!(config.mirror.is_none(), "a mirror is read-only; do this at the registry");
        Ok(Self { config, db: FORMAT.open(&config.store)? })
    }

    pub fn members(&self) -> Result<Vec<Member>> {
        members::list(&self.db)
    }

    /// Lets a revoked name be enrolled again.
    pub fn reinstate(&self, party: &Name) -> Result<()> {
        self.db.execute("DELETE FROM retired WHERE party = ?", [party.as_str()])?;
        Ok(())
    }

    /// Enrols a key. A buyer may have many, for its apps and its schedulers.
    pub fn add(&mut self, role: Role, party: &Name, key: PublicKey) -> Result<()> {
        ensure!(
            party.as_str() != REGISTRY && key != identity(self.config)?.1.public(),
            "that is the registry's own name or key"
        );
        let change = self.db.transaction()?;
        ensure!(
            !change.prepare("SELECT 1 FROM retired WHERE party = ?")?.exists([party.as_str()])?,
            "`{party}` was revoked, and gateways still have policies, approvals and meters under that name; \
             if this is the same organisation, add --reinstate"
        );
        let all = members::list(&change)?;
        let known = all
            .iter()
            .find(|member| member.party == *party)
            .and_then(|member| member.role.parse::<Role>().ok());
        match known.map(Role::party) {
            Some(other) if other != role.party() => {
                bail!("`{party}` is a {other}, and names are unique across all parties")
            }
            None if role == Role::Scheduler => {
                bail!("there is no buyer `{party}`; a scheduler is added under its buyer's name")
            }
            _ => members::add(&change, &Member { party: party.clone(), role: role.to_string(), key })?,
        }
        Ok(change.commit()?)
    }

    /// Removes one key; or a party, with all its keys, its offer, and its services or contracts.
    pub fn revoke(&mut self, name_or_key: &str) -> Result<Vec<Member>> {
        let change = self.db.transaction()?;
        let removed = members::revoke(&change, name_or_key)?;
        let left = members::list(&change)?;
        if let Some(Member { party, .. }) =
            removed.first().filter(|one| left.iter().all(|other| other.party != one.party))
        {
            ensure!(
                party.as_str() == name_or_key,
                "that is the last key of `{party}`: add its new key first, or revoke the name to end \
                 its contracts too"
            );
            records::forget(&change, party)?;
        }
        change.commit()?;
        Ok(removed)
    }

    /// Waits for the bus to enforce the changes. Gives false if nothing keeps it at present.
    pub fn applied(&self) -> Result<bool> {
        Ok(members::await_applied(&self.db, &self.config.store)?
            && self.config.bus.as_ref().is_some_and(BusConfig::is_enforced))
    }

    /// The `authorization` block for a server that the operator runs.
    pub fn nats_config(&self) -> Result<String> {
        Ok(authorization(&permissions::users(&identity(self.config)?.1.public(), &self.members()?)))
    }
}
