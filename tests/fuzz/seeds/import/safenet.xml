<Tokens><Token serial="K1"><Applications><Application ConnectorID="1">
<Seed>3132333435363738393031323334353637383930</Seed><MovingFactor>40</MovingFactor>
</Application></Applications></Token></Tokens>
