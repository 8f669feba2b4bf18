"""The methods. Each asks for passes and does small dense algebra between them."""
