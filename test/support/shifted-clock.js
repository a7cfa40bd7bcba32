// Preloaded into a real process: its wall clock is DAYS_AHEAD days ahead.
const { now } = Date;
Date.now = () => now() + Number(process.env.DAYS_AHEAD) * 86_400_000;
