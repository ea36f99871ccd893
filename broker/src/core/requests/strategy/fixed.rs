//! Follow a choice that was made beforehand, such as the source route that a request came with.

use super::{Next, PendingRequest, Strategy, Tables};

pub struct Fixed(pub Next);

impl Strategy for Fixed {
    fn choose(&mut self, _: &PendingRequest, _: Tables<'_>) -> Next {
        self.0.clone()
    }
}
