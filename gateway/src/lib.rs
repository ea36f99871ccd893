//! A broker's other protocols: HTTP, whose routes are in `docs/http.md`, and [MQTT](MqttGateway).
//!
//! Items pass through an ordinary client connection within the process, which presents the caller's
//! own token. So the broker enforces HTTP callers' rights with the same code as everyone else's.
//!
//! ```
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let mut settings = eddy_broker::Settings::default();
//! settings.set("listen", "127.0.0.1:0")?;
//! let server = eddy_broker::Server::bind(settings).await?;
//! let gateway = eddy_gateway::Gateway::bind("127.0.0.1:0", server.handle()).await?;
//! println!("the dashboard is at {}", gateway.address());
//! # let shutdown = async {};
//! gateway.run_beside(server.run(shutdown)).await;
//! # Ok(())
//! # }
//! ```

mod backup;
mod caller;
mod cipher;
mod connections;
mod dashboard;
mod failure;
mod files;
mod hints;
mod idempotency;
mod item_lines;
mod metrics;
mod monitoring;
mod mqtt;
mod origins;
mod parameters;
mod publish;
mod request;
mod subscribe;
mod ticket;

use std::net::SocketAddr;

use axum::http::StatusCode;
use axum::routing::{get, post};
use axum::{Extension, Router, middleware};
use eddy_broker::{Handle, Listener, StartError};

use self::caller::Caller;
use self::failure::Failure;
pub use self::mqtt::MqttGateway;

/// An HTTP port that is open, and has yet to be served.
#[derive(Debug)]
pub struct Gateway {
    listener: Listener,
    broker: Handle,
    mqtt: Option<mqtt::Access>,
}

impl Gateway {
    /// Listens on `HOST:PORT`, under the broker's own rule for addresses beyond loopback.
    pub async fn bind(address: &str, broker: Handle) -> Result<Self, StartError> {
        Ok(Self { listener: Listener::bind(address, broker.settings()).await?, broker, mqtt: None })
    }

    /// Also takes MQTT over WebSocket at `/mqtt`, and gives MQTT's metrics.
    #[must_use]
    pub fn with_mqtt(self, mqtt: &MqttGateway) -> Self {
        Self { mqtt: Some(mqtt.access()), ..self }
    }

    /// Where it listens.
    pub fn address(&self) -> SocketAddr {
        self.listener.address()
    }

    /// Serves for as long as the broker runs, and then lets the last answers go out.
    pub async fn run_beside(self, broker_run: impl Future<Output = ()>) {
        let site = origins::Site::new(self.address(), self.broker.clone());
        let routes = routes(&self.broker)
            .layer(Extension(self.mqtt))
            .layer(middleware::map_request(ticket::take_from_query))
            .layer(middleware::from_fn_with_state(site, origins::guard));
        let routes = routes.with_state(self.broker.clone());
        connections::serve(self.listener, self.broker, routes, broker_run).await;
    }
}

fn routes(broker: &Handle) -> Router<Handle> {
    const ROUTES: &str = "there is no such route; there are POST /publish and /ticket, and GET /subscribe, \
        /request, /hints, /files, /status, /overlay, /metrics, /healthz, /backup, /openapi.json, /eddy.js and /";
    let wrong_method = "/publish takes POST, as does /ticket, and every other route GET; /files/NAME also takes PUT and DELETE";
    let issue_ticket = async |caller: Caller, options| {
        caller.check_has_token().and_then(|()| ticket::issue(&caller.token, options))
    };
    Router::new()
        .route("/publish", post(publish::publish).layer(Extension(idempotency::Published::new())))
        .route("/subscribe", get(subscribe::subscribe))
        .route("/request", get(request::request))
        .route("/hints", get(hints::hints))
        .route("/ticket", post(issue_ticket))
        .route("/mqtt", get(mqtt::websocket::upgrade))
        .route("/status", get(monitoring::status))
        .route("/overlay", get(monitoring::overlay))
        .route("/metrics", get(monitoring::metrics))
        .route("/healthz", get(monitoring::health))
        .route("/backup", get(backup::backup))
        .merge(files::routes(broker))
        .merge(dashboard::routes())
        .method_not_allowed_fallback(async move || {
            Failure::new(StatusCode::METHOD_NOT_ALLOWED, wrong_method)
        })
        .fallback(async || Failure::new(StatusCode::NOT_FOUND, ROUTES))
}
