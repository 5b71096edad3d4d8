//! An edge that stalls on one subtask in twenty, alone and with a healthy replica.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering},
};

use anyhow::Result;
use dssp_sim::plot::Panel;
use futures_util::future::try_join_all;

use super::rig::Setup;

const RATE: f64 = 5.0;
const QUERIES: usize = 3000;
const SPEED: f64 = 5.0;
const STALL: f64 = 20.0;

/// Gives a row of the table. With two edges, they are replicas.
async fn once(seed: u64, edges: usize) -> Result<String> {
    let text = format!(
        "fixed = '3ms'\nspread = 'uniform'\nnoise = 0.3\nslice = '10ms'\n[[domain]]\nedges = {edges}\nexecution = ['35ms']\n\
         [[class]]\nname = '1'\nshare = 1\nslo = 'p99=500ms'\nedges = 'all'\naggregate = ['count']"
    );
    let second_requests = Arc::new(AtomicUsize::new(0));
    let counter = second_requests.clone();
    let slowness = Arc::new(move |number: usize, [_, edge]: [usize; 2]| {
        counter.fetch_add(edge, Ordering::Relaxed);
        if edge == 0 && number % 20 == 19 { STALL } else { 1.0 }
    });
    let domain_keys =
        if edges == 1 { "admission = false" } else { "admission = false\nreplicas = [['e0', 'e1']]" };
    let rig = Setup {
        slowness,
        domain_keys,
        ..Setup::new(dssp_files::config::parse(&text, "".as_ref())?, seed, SPEED)
    }
    .start()
    .await?;
    let class = rig.report(&rig.run(RATE, QUERIES).await?).classes().remove(0);
    rig.stop().await;
    let share = |count: u64| 100.0 * count as f64 / class.sent as f64;
    Ok(format!(
        "| {} | {:.0} ms | {:.0} ms | {:.1}% | {:.1}% |",
        if edges == 1 { "Alone" } else { "With a replica" },
        class.median_ms.unwrap_or(0.0),
        class.tail_ms.unwrap_or(0.0),
        share(class.on_time),
        share(second_requests.load(Ordering::Relaxed) as u64),
    ))
}

pub(crate) async fn run(seed: u64) -> Result<Vec<Panel>> {
    let rows = try_join_all([1, 2].map(|edges| once(seed, edges))).await?;
    println!(
        "| Straggler | Median | p99 | Within 500 ms | Second requests |\n|---|---|---|---|---|\n{}",
        rows.join("\n")
    );
    Ok(Vec::new())
}
