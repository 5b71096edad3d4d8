//! The two computations that the paper times: a queue budget, and discovery.

use std::{collections::BTreeMap, time::Duration};

use anyhow::{Result, ensure};
use dssp_protocol::{encode, market::Search};
use dssp_slo::{Estimates, WorkSize, queue_budget};

use super::{Bench, fan_out::offer, repeated, report};

pub(super) fn run(bench: &Bench) -> Result<()> {
    let (mut rng, mut tails) = (fastrand::Rng::with_seed(bench.seed), Vec::new());
    for _ in 0..1000 {
        let mut estimates = Estimates::default();
        let estimate = estimates.of(WorkSize::Latest(0));
        (0..512).for_each(|_| estimate.record(Duration::from_secs_f64(-0.1 * (1.0 - rng.f64()).ln())));
        tails.push(estimate.tail().clone());
    }
    let percentile = "99".parse()?;
    let (time, budget) =
        repeated(1000, || Ok(queue_budget(&Vec::from_iter(&tails), percentile, Duration::from_secs(2))))?;
    // Of exact exponentials it is 1.15 s. Those of the estimates that err on the slow side weigh most.
    ensure!(
        (1.1..1.5).contains(&budget.unloaded.as_secs_f64()),
        "the unloaded tail is {:?}",
        budget.unloaded
    );
    report("Queue budget for 1,000 edges", " µs", 1e3 * time, "The paper", 4000.0);

    let offered = |number: usize| Ok((number.to_string().parse()?, offer(&number.to_string())?));
    let offers = (0..1000).map(offered).collect::<Result<BTreeMap<_, _>>>()?;
    let search = Search { kind: Some("temperature".parse()?), areas: vec!["land".parse()?], place: None };
    let (time, found) = repeated(1000, || Ok(search.among(&offers)))?;
    ensure!(found.len() == 1000, "discovery found {}", found.len());
    report("Discovery with 1,000 matches", " ms", time, "The paper", 1.0);
    report(
        "The same, and encoding the reply",
        " ms",
        repeated(1000, || Ok(encode(&search.among(&offers))))?.0,
        "The paper",
        1.0,
    );
    Ok(())
}
