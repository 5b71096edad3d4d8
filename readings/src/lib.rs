//! Internal to DSSP. Finds readings in what devices send.
//!
//! One mechanism serves every family. A payload is decoded into leaves, each a number with a path.
//! The words of the topic and the path name its quantity, unit and sensor, and the nearest time
//! above it is its time. A family adds only which topics to pass over and where the device's name is.

pub mod clock;
mod family;

mod hint;
mod influx;
mod leaf;
mod native;
pub mod number;
mod outcome;
mod payload;
pub mod plausible;
mod reader;
mod resolve;
mod rule;
mod senml;
mod tree;
pub mod unit;
mod vocabulary;

use dssp_protocol::{TopicFilter, is_topic};
pub use hint::Hint;
pub use native::topic_for;
pub use outcome::{Outcome, Reading, Reject, When};
pub use reader::Reader;
pub use rule::{KindConfig, Rule};
pub use vocabulary::{Named, Quantity, Vocabulary, listed};

#[cfg(test)]
mod tests;
