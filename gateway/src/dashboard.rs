//! The dashboard's files, the module for other pages and the OpenAPI description, which are all part of the program. They hold no data, so they need no token.

use axum::Router;
use axum::http::header;
use axum::routing::get;
use eddy_broker::Handle;

macro_rules! files {
    ($($name:literal),+) => {
        [$((concat!("/", $name), include_str!(concat!("../dashboard/", $name)))),+]
    };
}

pub(crate) fn routes() -> Router<Handle> {
    let page = ("/", include_str!("../dashboard/index.html"));
    let files = files![
        "broker.js",
        "details.js",
        "dom.js",
        "eddy.js",
        "files.js",
        "format.js",
        "graph.js",
        "health.js",
        "icon.svg",
        "labels.js",
        "layout.js",
        "lists.js",
        "main.js",
        "openapi.json",
        "overlay.js",
        "preview.js",
        "problems.js",
        "rates.js",
        "style.css",
        "survey.js",
        "table.js",
        "tables.js"
    ];
    files.into_iter().chain([page]).fold(Router::new(), |routes, (path, text)| {
        let kind = match path.rsplit('.').next() {
            Some("js") => "text/javascript; charset=utf-8",
            Some("json") => "application/json",
            Some("css") => "text/css; charset=utf-8",
            Some("svg") => "image/svg+xml",
            _ => "text/html; charset=utf-8",
        };
        routes.route(path, get(async move || ([(header::CONTENT_TYPE, kind)], text)))
    })
}
