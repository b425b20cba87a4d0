<keycontainer><keypackage><deviceinfo><serialno>K1</serialno></deviceinfo>
<key id="K1" algorithm="urn:ietf:params:xml:ns:keyprov:pskc:totp"><issuer>privacyIDEA</issuer>
<algorithmparameters><responseformat length="8" encoding="DECIMAL"/><suite hashalgo="sha256"/></algorithmparameters>
<data><secret><plainvalue>MTIzNDU2Nzg5MDEyMzQ1Njc4OTA=</plainvalue></secret>
<timeinterval><plainvalue>60</plainvalue></timeinterval><timedrift><plainvalue>-61.5</plainvalue></timedrift></data>
</key></keypackage></keycontainer>
