//! JSON in and out. A failure has the shape and the codes that it has on NATS.

use axum::{
    body::{Body, Bytes},
    http::{StatusCode, header},
    response::{IntoResponse, Response},
};
use dssp_schemas::{Answer, Code, Encoding, Error};
use serde::Serialize;

use crate::listener::PATIENCE;

const MAX_BODY: usize = 1 << 20;

pub const JSON: (header::HeaderName, &str) = (header::CONTENT_TYPE, "application/json");

pub fn json(value: &impl Serialize) -> Response {
    json_with(StatusCode::OK, value)
}

pub fn json_with(status: StatusCode, value: &impl Serialize) -> Response {
    (status, [JSON], Encoding::Json.encode(value)).into_response()
}

/// A request's whole body, within the limits.
pub async fn body(body: Body) -> Result<Bytes, Error> {
    match tokio::time::timeout(PATIENCE, axum::body::to_bytes(body, MAX_BODY)).await {
        Ok(Ok(bytes)) => Ok(bytes),
        Ok(Err(error)) if error.to_string().contains("length limit") => {
            Err(Error::new(Code::TOO_LARGE, "the request's body is above 1 MiB"))
        }
        Ok(Err(_)) => Err(Error::new(Code::BAD_QUERY, "the request's body is malformed, or was cut short")),
        Err(_) => Err(Error::new(Code::BAD_QUERY, "the request's body did not arrive within 10 s")),
    }
}

/// An error as a response.
pub struct Failure(pub Error);

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self(error)
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        let statuses = [
            (Code::BAD_QUERY, StatusCode::BAD_REQUEST),
            (Code::UNAUTHORIZED, StatusCode::UNAUTHORIZED),
            (Code::NO_CONTRACT, StatusCode::FORBIDDEN),
            (Code::NOT_SHARED, StatusCode::FORBIDDEN),
            (Code::UNKNOWN_SERVICE, StatusCode::NOT_FOUND),
            (Code::NOT_FOUND, StatusCode::NOT_FOUND),
            (Code::CONFLICT, StatusCode::CONFLICT),
            (Code::TOO_MANY, StatusCode::CONFLICT),
            (Code::TOO_LARGE, StatusCode::PAYLOAD_TOO_LARGE),
            (Code::NO_COVERAGE, StatusCode::UNPROCESSABLE_ENTITY),
            (Code::RATE_LIMITED, StatusCode::TOO_MANY_REQUESTS),
        ];
        let known = statuses.into_iter().find(|(code, _)| *code == self.0.code);
        let status = known.map_or(StatusCode::SERVICE_UNAVAILABLE, |(_, status)| status);
        let retry = self.0.retry_after_ms.map(|ms| [(header::RETRY_AFTER, (ms / 1e3).ceil().to_string())]);
        let challenge =
            (status == StatusCode::UNAUTHORIZED).then_some([(header::WWW_AUTHENTICATE, "Bearer")]);
        (retry, challenge, json_with(status, &Answer::from(self.0))).into_response()
    }
}
