"""What the JSON routes and the dashboard share: the request's context, cookies and throttling."""
