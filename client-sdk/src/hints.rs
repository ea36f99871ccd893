//! Hints on a filter, from a sample of the overlay's items.

use std::time::Duration;

use eddy_filter::Hints;
use tokio::time::timeout;

use crate::{Client, Event, IntoFilter, Result};

const SAMPLE_ITEMS: u64 = 100;

impl Client {
    /// Likely slips in a filter, such as a misspelt name or a number that items have as text. They are found in its text,
    /// and in a sample of up to 100 items of any kind: past ones, or if there are none, those that come within `wait`.
    /// There are none if an item of the sample matches.
    ///
    /// ```
    /// # async fn example(client: eddy_client::Client) -> eddy_client::Result<()> {
    /// for hint in client.hints("magnitude > 5", std::time::Duration::from_secs(2)).await? {
    ///     eprintln!("hint: {hint}");
    /// }
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// If the filter is bad, the user may receive nothing, or the client has ended.
    pub async fn hints(&self, filter: impl IntoFilter, wait: Duration) -> Result<Vec<String>> {
        let filter = filter.into_filter()?;
        let mut sample =
            self.request("").limit(SAMPLE_ITEMS).timeout(wait).await?.collect().await?.items;
        if sample.is_empty() {
            let mut live = self.subscribe("").await?;
            let gathering = async {
                while let Some(Event::Item(item)) = live.next().await {
                    sample.push(item);
                    if sample.len() as u64 == SAMPLE_ITEMS {
                        break;
                    }
                }
            };
            let _ = timeout(wait, gathering).await;
        }
        let mut hints = Hints::new(&filter);
        sample.iter().for_each(|item| hints.observe(item.attributes()));
        Ok(if sample.iter().any(|item| filter.matches(item.attributes())) {
            Vec::new()
        } else {
            hints.list()
        })
    }
}
