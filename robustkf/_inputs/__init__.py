"""The only place that checks and shapes what users pass in. All later code trusts it."""
