//! The live experiments behind `docs/slo.md`: real NATS servers, gateways and edges, whose execution
//! times are stretched to a model.

mod rig;
pub(crate) mod slowdown;
pub(crate) mod straggler;
pub(crate) mod testbed;
