//! Simulated sensors: random walks, rounded to two decimals, that keep near a usual value.

use std::{sync::Arc, time::Duration};

use anyhow::Result;
use dssp_schemas::{Kind, Time};

use crate::{Outlet, Sample};

/// A kind's usual value, and the deviation of one step.
const WALKS: [(&str, f64, f64); 8] = [
    ("temperature", 21.0, 0.02),
    ("humidity", 45.0, 0.05),
    ("pressure", 1013.0, 0.02),
    ("co2", 600.0, 1.0),
    ("pm25", 8.0, 0.03),
    ("pm10", 15.0, 0.05),
    ("water_level", 2.0, 0.005),
    ("traffic", 400.0, 2.0),
];

struct Walk {
    sensor: Arc<str>,
    kind: Kind,
    usual: f64,
    step: f64,
    value: f64,
}

pub struct Simulation {
    walks: Vec<Walk>,
    rng: fastrand::Rng,
}

impl Simulation {
    /// Each of `sensors` reports each of `kinds`.
    pub fn new(sensors: &[String], kinds: &[Kind], seed: u64) -> Self {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut walks = Vec::new();
        for (sensor, kind) in sensors.iter().flat_map(|sensor| kinds.iter().map(move |kind| (sensor, kind))) {
            let (_, usual, step) =
                WALKS.into_iter().find(|walk| walk.0 == kind.as_str()).unwrap_or(("", 50.0, 0.05));
            let usual = usual + 100.0 * step * (rng.f64() - 0.5);
            walks.push(Walk {
                sensor: sensor.as_str().into(),
                kind: kind.clone(),
                usual,
                step,
                value: usual,
            });
        }
        Self { walks, rng }
    }

    /// One reading from every sensor.
    pub fn step(&mut self, time: Time, outlet: Outlet<'_>) -> Result<()> {
        for Walk { sensor, kind, usual, step, value } in &mut self.walks {
            let normal =
                (-2.0 * (1.0 - self.rng.f64()).ln()).sqrt() * (std::f64::consts::TAU * self.rng.f64()).cos();
            *value = (*value + *step * normal + (*usual - *value) / 3600.0).max(0.0);
            let (value, time) =
                ((*value * 100.0).round() / 100.0, Some(Time::from_micros(time.micros() / 1000 * 1000)));
            outlet(Sample {
                sensor: sensor.clone(),
                kind: kind.clone(),
                value,
                time,
                unit: None,
                location: None,
            })?;
        }
        Ok(())
    }

    /// The readings of the last `span`, one for each `every`, up to the present.
    pub fn history(&mut self, span: Duration, every: Duration, outlet: Outlet<'_>) -> Result<()> {
        let (now, every) = (Time::now().micros(), every.as_micros().max(1) as i64);
        (1..=span.as_micros() as i64 / every)
            .rev()
            .try_for_each(|back| self.step(Time::from_micros(now - back * every), outlet))
    }
}
