# The entry point of the stand-in for the zookeeper image. It takes the variables
# that docker-compose.yml sets, with that image's defaults, port and folders.
set -eu

printf '%s\n' \
	clientPort=2181 \
	dataDir=/data \
	dataLogDir=/datalog \
	tickTime=2000 \
	"autopurge.purgeInterval=${ZOO_AUTOPURGE_PURGEINTERVAL:-0}" \
	"admin.enableServer=${ZOO_ADMINSERVER_ENABLED:-true}" >/tmp/zoo.cfg

exec /opt/java/bin/java -Xmx96m -XX:+UseSerialGC -XX:TieredStopAtLevel=1 \
	-Dzookeeper.jmx.log4j.disable=true -Dorg.slf4j.simpleLogger.defaultLogLevel=warn \
	-cp /usr/share/java/zookeeper.jar:/usr/share/java/slf4j-simple.jar \
	org.apache.zookeeper.server.quorum.QuorumPeerMain /tmp/zoo.cfg
