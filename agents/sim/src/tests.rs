//! The simulator against queueing theory, and the policies against each other.

use dssp_slo::queue::PolicyName::{self, *};

use super::*;

fn workload(text: &str) -> anyhow::Result<Workload> {
    dssp_files::config::parse(text, "".as_ref())
}

const ONE_QUEUE: &str =
    "[[domain]]\nedges = 1\nexecution = ['100ms']\n[[class]]\nname = '<a>'\nshare = 1\nslo = 'p95=1s'\n";

fn find(workload: &Workload, seed: u64, queries: usize, policies: &[PolicyName]) -> Vec<Finding> {
    find_max_rates(&mut Simulation::new(workload, seed, Some(queries), &|_| ()).unwrap(), policies, |_| ())
}

#[test]
fn one_queue_gives_the_rate_that_theory_does() {
    // In M/M/1 the response time is exponential, with the rate μ − λ.
    let (theory, found) = (10.0 + 0.05f64.ln(), find(&workload(ONE_QUEUE).unwrap(), 1, 60_000, &[Fifo]));
    let Finding { max_rate, interval: [low, high], .. } = found[0];
    assert!(
        low < theory && theory < high && high - low < 0.12 * theory && (max_rate / theory - 1.0).abs() < 0.04,
        "{low} {max_rate} {high}"
    );
    let picture = plot::tails(&found).unwrap();
    assert!(picture.contains("&lt;a&gt;") && !picture.contains("<a>"));
}

#[test]
fn two_workers_give_the_tail_that_theory_does() {
    let workload =
        workload(&ONE_QUEUE.replace("edges = 1", "edges = 1\nworkers = 2").replace("1s", "400ms")).unwrap();
    let mut simulation = Simulation::new(&workload, 1, Some(100_000), &|_| ()).unwrap();
    simulation.budget();
    // In M/M/2 at λ = μ, a third wait, for an exponential time of the same rate.
    let (late, theory) =
        (simulation.run(&[(Fifo, 10.0)], 100_000)[0].classes[0].missed, (-4f64).exp() * (1.0 + 4.0 / 3.0));
    assert!((late / theory - 1.0).abs() < 0.1, "{late} for {theory}");
}

#[test]
fn the_testbed_has_the_papers_order_with_triage_ahead_and_a_seed_repeats() {
    let rates = |policies| {
        Vec::from_iter(find(&Workload::testbed(), 1, 16_000, policies).iter().map(|one| one.max_rate))
    };
    let all = rates(&[Fifo, Priority, Edfq, Triage]);
    assert!(all.is_sorted_by(|a, b| a < b), "{all:?}");
    assert_eq!(rates(&[Priority]), [all[1]]);
}

#[test]
fn an_slo_that_no_load_meets_has_no_rate() {
    assert_eq!(find(&workload(&ONE_QUEUE.replace("1s", "10ms")).unwrap(), 1, 2000, &[Edfq])[0].max_rate, 0.0);
}

#[test]
fn a_bad_workload_names_its_cause() {
    for (old, new, cause) in [
        ("share = 1", "share = 0", "share"),
        ("share = 1", "share = nan", "share"),
        ("share = 1", "shrae = 1", "did you mean `share`"),
        ("share = 1", "share = 1\nedges = 2", "cannot pick 2 of 1"),
        ("share = 1", "share = 1\ndomains = [0]", "from 1 to 1"),
        ("share = 1", "share = 1\ndomains = 'some'", "\"all\""),
        ("share = 1", "share = 1\nlast = ['1h', '1s']", "`last`"),
        ("edges = 1", "edges = 0", "`edges`"),
        ("['100ms']", "[]", "`execution`"),
        ("p95=1s", "none", "no class has an SLO"),
    ] {
        let error = workload(&ONE_QUEUE.replace(old, new))
            .and_then(|one| Simulation::new(&one, 1, Some(1000), &|_| ()).map(drop));
        assert!(format!("{:#}", error.unwrap_err()).contains(cause), "{new}");
    }
}
