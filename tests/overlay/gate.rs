//! A TCP proxy in front of a broker, which can hold up the traffic in either direction.

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::task::JoinSet;

/// Dropping it breaks its connections.
pub struct Gate {
    pub address: String,
    /// Where connections go. They wait while there is none.
    target: watch::Sender<Option<String>>,
    /// How many more bytes may go to the callee, and come back from it.
    budgets: [ByteBudget; 2],
    _task: JoinSet<()>,
}

impl Gate {
    pub async fn shut() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap().to_string();
        let (target, watched) = watch::channel(None);
        let (budgets, mut task) = ([0, 0].map(ByteBudget::new), JoinSet::new());
        task.spawn(serve(listener, watched, budgets.clone()));
        Self { address, target, budgets, _task: task }
    }

    pub async fn to(target: &str) -> Self {
        let gate = Self::shut().await;
        gate.open(target);
        gate
    }

    pub fn open(&self, target: &str) {
        self.target.send_replace(Some(target.into()));
        self.budgets.iter().for_each(|budget| _ = budget.send_replace(usize::MAX));
    }

    /// Lets nothing through, and closes nothing.
    pub fn hold(&self) {
        self.target.send_replace(None);
        self.budgets.iter().for_each(|budget| _ = budget.send_replace(0));
    }

    /// Lets nothing back to the callers.
    pub fn hold_answers(&self) {
        self.hold_answers_after(0);
    }

    /// Lets nothing back to the callers, once about so many more bytes have come back.
    pub fn hold_answers_after(&self, bytes: usize) {
        self.budgets[1].send_replace(bytes);
    }
}

type Target = watch::Receiver<Option<String>>;
type ByteBudget = watch::Sender<usize>;

async fn serve(listener: TcpListener, mut target: Target, [calls, answers]: [ByteBudget; 2]) {
    let mut pumps = JoinSet::new();
    while let Ok((caller, _)) = listener.accept().await {
        let Some(address) = opened(&mut target).await else { return };
        let Ok(callee) = TcpStream::connect(address).await else { continue };
        [&caller, &callee].iter().for_each(|stream| stream.set_nodelay(true).unwrap());
        let ((from_caller, to_caller), (from_callee, to_callee)) =
            (caller.into_split(), callee.into_split());
        pumps.spawn(pump(from_caller, to_callee, calls.clone()));
        pumps.spawn(pump(from_callee, to_caller, answers.clone()));
    }
}

async fn opened(target: &mut Target) -> Option<String> {
    target.wait_for(Option::is_some).await.ok()?.clone()
}

async fn pump(mut from: OwnedReadHalf, mut to: OwnedWriteHalf, budget: ByteBudget) -> Option<()> {
    let mut buffer = vec![0; 64 << 10];
    loop {
        let read = from.read(&mut buffer).await;
        budget.subscribe().wait_for(|&left| left > 0).await.ok()?;
        let bytes = read.ok().filter(|&bytes| bytes > 0)?;
        budget.send_modify(|left| *left = left.saturating_sub(bytes));
        to.write_all(&buffer[..bytes]).await.ok()?;
    }
}
