//! Faults that last.

use std::fmt::Display;

/// Logs a lasting fault once, and again only when it changes or clears.
#[derive(Debug, Default)]
pub struct Trouble(Option<String>);

impl Trouble {
    pub fn report(&mut self, fault: impl Display) {
        let fault = format!("{fault:#}");
        if self.0.as_ref() != Some(&fault) {
            tracing::warn!("{fault}");
            self.0 = Some(fault);
        }
    }

    pub fn clear(&mut self, news: impl Display) {
        if self.0.take().is_some() {
            tracing::info!("{news}");
        }
    }

    /// Reports a failure, or forgets the last one.
    pub fn check<T>(&mut self, result: anyhow::Result<T>) -> Option<T> {
        result.inspect(|_| self.0 = None).map_err(|error| self.report(error)).ok()
    }
}
