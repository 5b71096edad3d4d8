//! Turns a workload's draws into queries on a deployment. Its areas stand for edges, as a buyer sees none.

use std::time::Duration;

use anyhow::{Context, Result};
use dssp_client::Client;
use dssp_schemas::{Area, Query, ServiceName};
use dssp_sim::Workload;

use crate::Shot;

pub struct Target<'a> {
    workload: &'a Workload,
    service: ServiceName,
    /// Each domain's areas, all in order of name.
    areas: Vec<Vec<Area>>,
}

impl<'a> Target<'a> {
    /// Finds the domains and areas of `service`, which classes that name no other ask.
    pub async fn find(client: &Client, workload: &'a Workload, service: &ServiceName) -> Result<Self> {
        for other in workload.class.iter().filter_map(|class| class.service.as_ref()) {
            client.service(other).await?;
        }
        let this = Self {
            workload,
            service: service.clone(),
            areas: client.areas(service).await?.into_values().collect(),
        };
        workload.fits(&this.shape()).with_context(|| {
            format!(
                "the workload does not fit the pool of `{service}`, whose domains have {:?} areas",
                this.shape()
            )
        })?;
        Ok(this)
    }

    fn shape(&self) -> Vec<usize> {
        self.areas.iter().map(Vec::len).collect()
    }

    /// The same queries as the simulator draws from this seed.
    pub fn shots(&self, seed: u64) -> impl Iterator<Item = Shot> {
        let (shape, reported_as) = (self.shape(), self.workload.reported_as());
        (0..).map(move |number| {
            let (draw, mut query) = (self.workload.query(seed, number, &shape), Query::default());
            let class = &self.workload.class[draw.class];
            query.areas.extend(
                draw.tasks
                    .iter()
                    .flat_map(|(domain, edges)| edges.iter().map(|edge| self.areas[*domain][edge].clone())),
            );
            if query.areas.len() == shape.iter().sum::<usize>() {
                query.areas.clear();
            }
            let between =
                |least: Duration, most: Duration| (least + (most - least).mul_f64(draw.span)).into();
            query.last = class
                .last
                .first()
                .zip(class.last.last())
                .map(|(least, most)| between(least.duration(), most.duration()));
            (query.aggregate, query.slo) = (class.aggregate.clone(), Some(class.slo));
            Shot {
                gap: draw.gap,
                class: reported_as[draw.class],
                service: class.service.as_ref().unwrap_or(&self.service).clone(),
                query,
            }
        })
    }
}
