//! The HTTP API. It is an app of the buyer like any other, so it reaches every scheduler's standing
//! queries, and cannot drift from what NATS offers.

use std::{convert::Infallible, str::FromStr, sync::Arc, time::Duration};

use axum::{
    Router,
    body::Body,
    extract::{FromRequest, FromRequestParts, Path, Query as Parameters, Request, State},
    http::{HeaderMap, StatusCode, Uri, request::Parts},
    response::{IntoResponse, Response},
    routing::{get, post},
};
use dssp_broker::nats::Bus;
use dssp_client::{Client, Cursor, Filter, JsonPages, Pages, Step, Tail};
use dssp_protocol::Trace;
use dssp_schemas::{Code, Error, Invalid, Query, QueryId, ReadLog, ServiceName, Standing, Status};
use dssp_web::{Failure, JSON, body, json, json_with};
use futures_util::stream;
use serde::{Deserialize, de::DeserializeOwned};
use serde_json::json;
use tokio::sync::{Mutex, OwnedSemaphorePermit, Semaphore, mpsc};

use crate::front::bad;
use crate::{Shared, front::parse};

const MAX_FOLLOWERS: usize = 64;
/// Keeps proxies from closing a quiet stream, and shows when its reader has gone.
const KEEP_ALIVE: Duration = Duration::from_secs(15);

struct Api {
    shared: Arc<Shared>,
    bus: Bus,
    client: Mutex<Option<Client>>,
    followers: Arc<Semaphore>,
}

type Reply = Result<Response, Failure>;

/// A connection to the federation, within the request's trace.
struct App(Client);

impl FromRequestParts<Arc<Api>> for App {
    type Rejection = Failure;

    async fn from_request_parts(request: &mut Parts, api: &Arc<Api>) -> Result<Self, Failure> {
        let mut kept = api.client.lock().await;
        let mut client = match kept.clone().filter(|client| !client.is_closed()) {
            Some(client) => client,
            None => kept
                .insert(Client::on(api.bus.clone()).await.map_err(|why| Error::new(Code::NO_ANSWER, why))?)
                .clone(),
        };
        client.trace =
            Trace::continuing(request.headers.get(Trace::HEADER).and_then(|value| value.to_str().ok()));
        Ok(Self(client))
    }
}

/// The one name in a route's path.
struct Named<T>(T);

impl<T: FromStr<Err = Invalid>> FromRequestParts<Arc<Api>> for Named<T> {
    type Rejection = Failure;

    async fn from_request_parts(request: &mut Parts, api: &Arc<Api>) -> Result<Self, Failure> {
        let Path(text) = Path::<String>::from_request_parts(request, api).await.map_err(bad)?;
        Ok(Self(text.parse().map_err(bad)?))
    }
}

/// A request's body.
struct Sent<T>(T);

impl<T: DeserializeOwned + Default> FromRequest<Arc<Api>> for Sent<T> {
    type Rejection = Failure;

    async fn from_request(request: Request, _: &Arc<Api>) -> Result<Self, Failure> {
        if request.uri().query().is_some() {
            return Err(
                bad("this route takes no parameters in its URL; send them as JSON in the body").into()
            );
        }
        Ok(Self(parse(&body(request.into_body()).await?)?))
    }
}

fn parameters<T: DeserializeOwned>(uri: &Uri) -> Result<T, Error> {
    Parameters::try_from_uri(uri).map(|Parameters(all)| all).map_err(bad)
}

pub(crate) fn routes(shared: Arc<Shared>, bus: Bus) -> Router {
    let show = async |App(app), Named(id)| Reply::Ok(json(&app.listing(&id).await?));
    let change = async |App(app), Named(id), Sent(change)| Reply::Ok(json(&app.change(&id, &change).await?));
    let cancel = async |App(app), Named(id)| Reply::Ok(json(&app.cancel_standing(&id).await?));
    let log = async |App(app), Named(id), uri: Uri| {
        Reply::Ok(json(&app.log(&id, parameters::<ReadLog>(&uri)?.after).await?))
    };
    let latency = async |State(api): State<Arc<Api>>| json(&api.shared.monitor.recent.lock().clone());
    Router::new()
        .route("/v1/services", get(services))
        .route("/v1/services/{service}/query", post(query))
        .route("/v1/services/{service}/standing", post(stand))
        .route("/v1/standing", get(async |App(app)| Reply::Ok(json(&app.listings().await?))))
        .route("/v1/standing/{id}", get(show).patch(change).delete(cancel))
        .route("/v1/standing/{id}/log", get(log))
        .route("/v1/results", get(results))
        .route("/console/latency", get(latency))
        .with_state(Arc::new(Api {
            shared,
            bus,
            client: Mutex::default(),
            followers: Arc::new(Semaphore::new(MAX_FOLLOWERS)),
        }))
}

async fn services(State(api): State<Arc<Api>>) -> Response {
    let pools = api.shared.pools.snapshot();
    let services = Vec::from_iter(pools.services.values().map(|service| {
        let domains = Vec::from_iter(service.contracts.iter().map(|contract| {
            let up = pools.members.get(&contract.domain).is_some_and(|member| member.peer.view().up == Some(true));
            let coverage = pools.coverage(&contract.domain).unwrap_or_default();
            let areas = Vec::from_iter(coverage.areas.keys().filter(|area| area.is_within(&contract.terms.areas)));
            json!({"domain": contract.domain, "up": up, "share": contract.share, "areas": areas})
        }));
        json!({"name": service.name, "kind": service.kind, "unit": service.unit, "slo": service.slo, "rate": service.rate, "domains": domains})
    }));
    json(&json!({"buyer": api.shared.buyer, "services": services}))
}

async fn stand(App(app): App, Named(service): Named<ServiceName>, Sent(standing): Sent<Standing>) -> Reply {
    Ok(json_with(StatusCode::CREATED, &app.stand(&service, &standing).await?))
}

/// Cancels a query whose caller hangs up before its end.
struct Unfinished(Option<(Client, QueryId)>);

impl Drop for Unfinished {
    fn drop(&mut self) {
        if let (Some((app, id)), Ok(runtime)) = (self.0.take(), tokio::runtime::Handle::try_current()) {
            runtime.spawn(async move { app.cancel(&id).await });
        }
    }
}

async fn query(App(app): App, Named(service): Named<ServiceName>, Sent(mut query): Sent<Query>) -> Reply {
    let id = query.id.get_or_insert_with(|| dssp_broker::unique_number().into()).clone();
    let (mut pages, mut unfinished) = (app.query(&service, query), Unfinished(Some((app.clone(), id))));
    let first = pages.next().await.unwrap_or_default();
    if first.status != Status::More {
        unfinished.0 = None;
        return first.error.clone().map_or_else(|| Ok(json(&first)), |error| Err(error.into()));
    }
    let write = |(first, mut pages, mut text, mut unfinished): (Option<_>, Pages, JsonPages, Unfinished)| async move {
        let mut page = match first {
            Some(page) => page,
            None => pages.next().await?,
        };
        unfinished.0.take_if(|_| page.status != Status::More);
        Some((Ok::<_, Infallible>(text.write(&mut page)), (None, pages, text, unfinished)))
    };
    Ok((
        [JSON],
        Body::from_stream(stream::unfold((Some(first), pages, JsonPages::default(), unfinished), write)),
    )
        .into_response())
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Following {
    service: Option<ServiceName>,
    id: Option<QueryId>,
    after: Option<u64>,
}

async fn results(State(api): State<Arc<Api>>, App(app): App, uri: Uri, headers: HeaderMap) -> Reply {
    let Following { service, id, after } = parameters(&uri)?;
    // An event's id is `<number>@<created>`, so that it does not resume in a later query with the same id.
    let resumed = headers.get("last-event-id").and_then(|value| value.to_str().ok()?.split_once('@'));
    let resumed = resumed.and_then(|(number, created)| Some((number.parse().ok()?, created.parse().ok())));
    let cursor = match (&id, resumed.or(after.map(|number| (number, None)))) {
        (Some(id), Some((last, created))) => Cursor::after(id.clone(), last, created),
        _ if after.is_some() => {
            return Err(bad("`after` needs `id`, as each standing query has its own numbers").into());
        }
        _ => Cursor::now(),
    };
    if let Some(name) = &service {
        api.shared.pools.service(&api.shared, name).await?;
    }
    let crowded = |_| {
        Error::new(
            Code::OVERLOADED,
            format_args!("this scheduler already serves {MAX_FOLLOWERS} streams of results"),
        )
    };
    let (seat, numbered) = (api.followers.clone().try_acquire_owned().map_err(crowded)?, id.is_some());
    let tail =
        app.tail(&Filter { service, id }, cursor).await.map_err(|why| Error::new(Code::NO_ANSWER, why))?;
    let (sender, pieces) = mpsc::channel(1);
    let writer =
        dssp_broker::Owned::spawn(async move { drop(write_events(tail, numbered, sender, seat).await) });
    let pieces = stream::unfold((pieces, writer), |(mut pieces, writer)| async move {
        Some((Ok::<_, Infallible>(pieces.recv().await?), (pieces, writer)))
    });
    Ok(([("content-type", "text/event-stream"), ("x-accel-buffering", "no")], Body::from_stream(pieces))
        .into_response())
}

/// Writes each result as one event, in pieces, so that a large one is never held whole.
async fn write_events(
    mut tail: Tail,
    numbered: bool,
    out: mpsc::Sender<Vec<u8>>,
    _seat: OwnedSemaphorePermit,
) -> anyhow::Result<()> {
    out.send(b": following\n\n".into()).await?;
    let mut keep_alive = tokio::time::interval(KEEP_ALIVE);
    keep_alive.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
    loop {
        let step = {
            let mut next = std::pin::pin!(tail.next());
            loop {
                tokio::select! {
                step = &mut next => break step?,
                _ = keep_alive.tick() => out.send(b":\n\n".into()).await?,
                }
            }
        };
        let mut pages = match step {
            Step::Result(pages) => pages,
            Step::Moved => continue,
            Step::Over => return Ok(out.send(b"event: end\ndata: {}\n\n".into()).await?),
        };
        let (mut text, mut piece) = (JsonPages::default(), b"data: ".to_vec());
        while let Some(mut page) = pages.next().await {
            piece.extend(text.write(&mut page));
            if page.status != Status::More {
                let id = page
                    .number
                    .zip(page.created)
                    .filter(|_| numbered)
                    .map_or_else(String::new, |(number, created)| format!("\nid: {number}@{created}"));
                piece.extend([id.as_bytes(), b"\n\n"].concat());
            }
            out.send(std::mem::take(&mut piece)).await?;
        }
        if pages.broken {
            tail.retry();
        }
    }
}
