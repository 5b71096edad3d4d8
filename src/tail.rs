//! `dssp tail`.

use std::{path::PathBuf, sync::Arc, time::Duration};

use anyhow::{Result, bail};
use clap::Args;
use dssp_client::{Client, Cursor, CursorFile, Filter, Step};
use dssp_schemas::{QueryId, ServiceName};
use tokio::sync::Mutex;

use crate::{
    ProfileArg,
    output::{Format, FormatArg, note},
    process::Stop,
    results,
};

#[derive(Args)]
pub(crate) struct Tail {
    /// Only this service's results
    service: Option<ServiceName>,
    /// Only this query's results; exits when a standing one is over
    #[arg(long)]
    id: Option<QueryId>,
    /// Pass over the results that exist already
    #[arg(long)]
    new: bool,
    /// Start after this result, or with 0 from the first
    #[arg(long, value_name = "NUMBER", requires = "id", conflicts_with = "new")]
    after: Option<u64>,
    /// Where to remember how far it got [default: a file for this profile, service and id]
    #[arg(long, value_name = "FILE")]
    cursor: Option<PathBuf>,
    /// Exit after this many results
    #[arg(long, value_name = "N")]
    count: Option<u64>,
    #[command(flatten)]
    format: FormatArg,
    #[command(flatten)]
    profile: ProfileArg,
}

impl Tail {
    fn cursor_file(&self, filter: &Filter) -> Result<Option<CursorFile>> {
        if let Some(path) = &self.cursor {
            return CursorFile::open(path)?.map_or_else(
                || bail!("another `dssp tail` is using {}", path.display()),
                |file| Ok(Some(file)),
            );
        }
        // With nowhere to keep state, it can still follow.
        let usual = CursorFile::usual_path(&self.profile.path()?, filter)
            .and_then(|path| dssp_files::Lock::try_take(&path).map(|_| path));
        let why = match usual {
            Ok(path) if let Some(file) = CursorFile::open(&path)? => return Ok(Some(file)),
            Ok(_) => "another `dssp tail` has the usual cursor".to_owned(),
            Err(error) => format!("{error:#}"),
        };
        note(format_args!(
            "This one neither resumes nor remembers, unless it has a --cursor of its own: {why}"
        ));
        Ok(None)
    }

    /// A site that is started again has another port, so the profile is read each time.
    async fn reconnect(&self) -> Client {
        note("The connection is lost, and results of one-off queries are missed until it is back");
        loop {
            tokio::time::sleep(Duration::from_millis(500)).await;
            if let Ok(client) = self.profile.connect().await {
                return client;
            }
        }
    }

    pub(crate) async fn run(self) -> Result<()> {
        // A signal waits a moment for the result in hand to be printed and remembered, or it would come twice.
        let printing = Arc::new(Mutex::new(()));
        let idle = printing.clone().lock_owned();
        let _on_signal = Stop::catch()?.exit_after(0, async {
            std::mem::forget(tokio::time::timeout(Duration::from_secs(1), idle).await)
        });
        let (mut client, mut shown) = (self.profile.connect().await?, 0);
        if let Some(name) = &self.service
            && let Err(why) = client.service(name).await
            && !why.is::<dssp_broker::nats::LinkError>()
        {
            return Err(why);
        }
        if let Some(id) = &self.id {
            match client.listing(id).await {
                Ok(one) if self.service.as_ref().is_some_and(|name| *name != one.service) => {
                    bail!("`{id}` asks the service `{}`", one.service)
                }
                Ok(_) => {}
                Err(error) => note(format_args!("Waiting for `{id}` all the same: {}", error.message)),
            }
        }
        let filter = Filter { service: self.service.clone(), id: self.id.clone() };
        let mut file = self.cursor_file(&filter)?;
        let mut cursor = match (self.id.clone().zip(self.after), &file) {
            (Some((id, after)), _) => Cursor::after(id, after, None),
            (None, Some(file)) if !self.new => file.cursor().clone(),
            _ => Cursor::now(),
        };
        let mut remember = |cursor: &Cursor| file.as_mut().map_or(Ok(()), |file| file.save(cursor));
        let format = if self.format.is_json() { Format::Json } else { Format::Table };
        loop {
            if let Ok(mut tail) = client.tail(&filter, cursor.clone()).await {
                note(format_args!("Listening for the results of `{}`", client.buyer()));
                remember(tail.cursor())?;
                while let Ok(step) =
                    if self.count == Some(shown) { Ok(Step::Over) } else { tail.next().await }
                {
                    let _printing = printing.lock().await;
                    match step {
                        Step::Result(mut pages) => {
                            results::print(&mut pages, None, format).await?;
                            shown += u64::from(!(pages.broken && tail.retry()));
                        }
                        Step::Moved => {}
                        Step::Over => return remember(tail.cursor()),
                    }
                    remember(tail.cursor())?;
                }
                cursor = tail.cursor().clone();
            }
            client = self.reconnect().await;
        }
    }
}
