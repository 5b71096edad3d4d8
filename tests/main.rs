//! The product as its users meet it: real processes, servers, sockets and files.
//!
//! One binary, so that it is linked once. Tests marked `ignore` need more than Rust, and `.ci/run`
//! runs them. `DSSP_BIN` names another build of `dssp` to test.

#![allow(clippy::unwrap_used, reason = "a failed unwrap is a failed test, in helpers too")]

mod answers;
mod bridge;
mod budgets;
mod capacity;
mod columns;
mod console;
mod deploy;
mod events;
mod http;
mod ingest;
mod market;
mod mqtt;
mod operations;
mod overload;
mod real_data;
mod replicas;
mod resilience;
mod site;
mod standing;
mod stock_clients;
mod stopping;
mod stores;
mod streams;
mod support;
mod trust;
mod walkthrough;
