//! Calls and their replies.

use eddy_protocol::{ItemId, ItemRef};

use crate::machine::{CALL, DEFAULT_DEADLINE, Machine, REPLY, Wake};
use crate::shared::{Handle, OnDrop};
use crate::{Client, Delivery, Error, Item, Result};

impl Client {
    /// Publishes an item as a call, and waits for the first [reply](Delivery::reply) to it. Every matching subscriber gets
    /// the call, and one member of every matching group. Its [deadline](Item::deadline) is 10 s unless it has one.
    ///
    /// ```
    /// # use eddy_client::Item;
    /// # async fn example(client: eddy_client::Client) -> eddy_client::Result<()> {
    /// let reply = client.call(Item::new().with("veh", 7).with("do", "unlock")).await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// [`Error::NoSubscriber`] at once if nobody within reach subscribes to it, [`Error::TimedOut`] at its deadline, and
    /// those of [`publish`](Self::publish). A call that has failed may still be delivered, until its deadline.
    pub async fn call(&self, item: impl Into<Item>) -> Result<Delivery> {
        let (item, handle) = (item.into(), &*self.handle);
        let deadline = handle.now() + item.deadline.unwrap_or(DEFAULT_DEADLINE);
        let number = tokio::select! {
            biased;
            number = handle.until(Wake::Publishers, |machine| machine.call(&item, deadline, handle.clock.now())) => number?,
            () = async { handle.clock.sleep_until(deadline).await } => return Err(Error::TimedOut),
        };
        let _call = OnDrop(handle, |machine: &mut Machine| machine.forget_call(number));
        handle.until(Wake::Call(number), |machine| machine.poll_call(number)).await
    }
}

impl Delivery {
    /// Whether somebody waits for a [reply](Self::reply) to this item.
    ///
    /// ```
    /// # fn example(item: eddy_client::Delivery) {
    /// println!("{}", if item.is_call() { "asked" } else { "told" });
    /// # }
    /// ```
    pub fn is_call(&self) -> bool {
        self.deadline_time().is_some() && self.get(CALL).is_some()
    }

    /// The item, as the reply to this one if this is a call. This is plumbing between Eddy's own crates.
    #[doc(hidden)]
    pub fn as_reply(&self, item: Item) -> Option<Item> {
        let (call, deadline, ttl) = (self.get(CALL)?, self.get(ItemRef::DEADLINE)?, self.ttl()?);
        Some(item.with(REPLY, call).with(ItemRef::DEADLINE, deadline).ttl(ttl))
    }

    /// Publishes the reply to a [call](Client::call), through the client that got it. The reply has the call's deadline.
    ///
    /// ```
    /// # use eddy_client::Item;
    /// # async fn example(call: eddy_client::Delivery) -> eddy_client::Result<()> {
    /// call.reply(Item::new().with("unlocked", true)).await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// If this item is not a call that came from a subscription or a group, or as for [`publish`](Client::publish).
    pub async fn reply(&self, item: impl Into<Item>) -> Result<ItemId> {
        let reply = self
            .as_reply(item.into())
            .ok_or_else(|| Error::Invalid("this item is not a call".into()))?;
        let handle = self
            .call
            .client
            .as_ref()
            .and_then(|client| client.upgrade()?.downcast::<Handle>().ok());
        let handle = handle.ok_or_else(|| {
            Error::Invalid(
                "this call did not come from a subscription of a client that is still open".into(),
            )
        })?;
        Client { handle }.publish(reply).await
    }
}
