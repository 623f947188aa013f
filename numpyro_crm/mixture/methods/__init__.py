"""The inference methods behind `NGGPMixture.fit`."""
