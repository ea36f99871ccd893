//! Just enough of HTTP for tests. In version 1.0 an answer ends with its connection.

use serde_json::Value as Json;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;

use crate::support::soon;

/// A broker that serves HTTP, in this process or in another.
pub trait HttpServer {
    fn http_address(&self) -> &str;
}

pub struct Answer {
    pub status: u16,
    /// The status line and the headers.
    pub head: String,
    body: BufReader<TcpStream>,
}

pub async fn get(broker: &impl HttpServer, path: &str, headers: &[&str]) -> Answer {
    send(broker, &format!("GET {}", path.replace(' ', "+").replace('>', "%3E")), headers, "").await
}

pub async fn post(broker: &impl HttpServer, body: &str, headers: &[&str]) -> Answer {
    send(broker, "POST /publish", headers, body).await
}

pub async fn send(broker: &impl HttpServer, start: &str, headers: &[&str], body: &str) -> Answer {
    let mut stream = BufReader::new(TcpStream::connect(broker.http_address()).await.unwrap());
    let headers = String::from_iter(headers.iter().flat_map(|header| [header, "\r\n"]));
    let request =
        format!("{start} HTTP/1.0\r\n{headers}content-length: {}\r\n\r\n{body}", body.len());
    stream.write_all(request.as_bytes()).await.unwrap();
    let mut head = String::new();
    while !head.ends_with("\r\n\r\n") {
        assert!(soon(stream.read_line(&mut head)).await.unwrap() > 0, "it ended at {head:?}");
    }
    Answer { status: head.split(' ').nth(1).unwrap().parse().unwrap(), head, body: stream }
}

impl Answer {
    pub async fn text(mut self) -> String {
        let mut text = String::new();
        soon(self.body.read_to_string(&mut text)).await.unwrap();
        text
    }

    pub async fn lines(self) -> Vec<Json> {
        assert_eq!(self.status, 200);
        self.text().await.lines().map(|line| line.parse().unwrap()).collect()
    }

    /// Checks the status, and that the body holds `words`.
    pub async fn expect(self, status: u16, words: &str) {
        let (found, text) = (self.status, self.text().await);
        assert!(found == status && text.contains(words), "{found}: {text}");
    }

    /// The next server-sent event's data, if it has any, and its id.
    pub async fn event(&mut self) -> (Option<Json>, String) {
        let mut text = String::new();
        while !text.ends_with("\n\n") {
            assert!(soon(self.body.read_line(&mut text)).await.unwrap() > 0, "it ended: {text}");
        }
        let field = |name| text.lines().find_map(|line| line.strip_prefix(name));
        (field("data: ").map(|data| data.parse().unwrap()), field("id: ").unwrap().into())
    }

    /// The next event that has data.
    pub async fn data(&mut self) -> (Json, String) {
        loop {
            if let (Some(data), id) = self.event().await {
                return (data, id);
            }
        }
    }

    /// Checks that the next events are exactly these items, and returns the header to resume by.
    pub async fn expect_items(&mut self, numbers: std::ops::Range<i64>) -> String {
        let mut last = String::new();
        for n in numbers {
            let (data, id) = self.data().await;
            assert_eq!(data["attributes"]["n"], n, "{data}");
            last = id;
        }
        format!("last-event-id: {last}")
    }
}
