//! One number in a payload, with all that the payload says about it. Every format becomes these.

use dssp_protocol::Location;
use dssp_schemas::Kind;

use crate::clock::{Stamp, Trust};

#[derive(Debug, Clone)]
pub(crate) struct Leaf<'a> {
    /// `None` is a failed read.
    pub value: Option<f64>,
    /// Whether it was written as `1,013` is, and so could be a thousand times larger.
    pub ambiguous: bool,
    /// Where it is, as a rule's `field` names it.
    pub field: &'a str,
    /// The names above it and its own, outermost first.
    pub names: &'a [String],
    /// What tells its device from others on the topic.
    pub device: &'a [String],
    /// Whether `device` is unique without the topic.
    pub global: bool,
    pub unit: Option<&'a str>,
    /// False if `unit` was said of several values, and so counts only where it fits.
    pub unit_is_own: bool,
    /// From keys such as `TempUnit`, outermost first.
    pub units_by_kind: &'a [(Kind, String)],
    /// The kind to take if the names give none.
    pub implied: Option<&'a str>,
    pub stamp: Stamp,
    pub trust: Trust,
    pub location: Option<Location>,
}

impl Leaf<'_> {
    pub(crate) const BARE: Leaf<'static> = Leaf {
        value: None,
        ambiguous: false,
        field: "",
        names: &[],
        device: &[],
        global: false,
        unit: None,
        unit_is_own: true,
        units_by_kind: &[],
        implied: None,
        stamp: Stamp::Absent,
        trust: Trust::Device,
        location: None,
    };
}
